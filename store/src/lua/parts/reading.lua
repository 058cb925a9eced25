-- Reading whole hashes and many keys.

local function hash(key)
  local flat, fields = try('HGETALL', key) or {}, {}
  for i = 1, #flat, 2 do fields[flat[i]] = flat[i + 1] end
  return fields
end

-- The values of any number of keys, with false for a missing one.
local function mget(keys)
  local values = {}
  for from = 1, #keys, MAX_ARGS do
    local to = math.min(from + MAX_ARGS - 1, #keys)
    for i, value in ipairs(call('MGET', unpack(keys, from, to))) do values[from + i - 1] = value end
  end
  return values
end

local function profile_of(owner)
  return decode(try('HGET', owner_key(owner), 'profile')) or {}
end

