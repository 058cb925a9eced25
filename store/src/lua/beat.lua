-- Registers an owner or renews its lease, keeps its configured limits in force, and recovers the
-- jobs of owners whose lease has run out.
--
-- ARGV: owner, profile.
-- Reply: 1 if the owner was not registered or else 0, {owner, queue, outcome, job, ...},
--        {key of a configured value that an operator's stands in for, ...}

local owner, profile, time = ARGV[1], cjson.decode(ARGV[2]), now()
local fields = hash(owner_key(owner))
local joining = not fields.format

local function renew()
  if joining then call('HSET', owner_key(owner), 'format', FORMAT, 'profile', ARGV[2]) end
  call('ZADD', OWNERS, time + profile.lifetime, owner)
  call('SET', heartbeat_key(owner), '1', 'PX', math.ceil(profile.lifetime * 1000))
  call('SADD', GEM_PROCESSES, owner)
  -- The gem takes away the slots of a process that it has missed for a moment.
  for queue, count in pairs(slots_due(fields)) do set_slots(queue, owner, count) end
end

local function sweep(lapsed)
  local report, cut_off = {}, false
  for _, other in ipairs(lapsed) do cut_off = cut_off or other == owner end
  for _, other in ipairs(lapsed) do
    if not cut_off then
      dissolve(other, true, report)
    elseif other ~= owner then
      -- Our own lease ran out too, so it may be Redis that was away. Give the others time.
      call('ZADD', OWNERS, time + profile.lifetime / 2, other)
    end
  end
  return report
end

-- Configured values. CONFIGURED maps each key to its value and the owner who stands for it.

local function settings_in(a_profile)
  local settings = {}
  for queue, values in pairs(a_profile.queues or {}) do
    for kind, value in pairs(values) do settings[gem_key(kind, queue)] = tostring(value) end
  end
  return settings
end

local records, overrides = {}, nil

-- Writes or, without a value, removes a setting. Returns false if an operator's value is there.
local function apply(key, current, value, sponsor)
  if not overrides then
    overrides = {}
    for _, overridden in ipairs(call('SMEMBERS', OVERRIDES)) do overrides[overridden] = true end
  end
  local record = records[key] or {}
  local ours = not overrides[key] and (not current or current == record.value)
  if not value then
    call('HDEL', CONFIGURED, key)
    if ours then call('DEL', key) end
  elseif ours or record.value ~= value or record.owner ~= sponsor then
    records[key] = { value = value, owner = sponsor }
    call('HSET', CONFIGURED, key, cjson.encode(records[key]))
    if ours then call('SET', key, value) end
  end
  return ours or current == value
end

-- A new owner brings the newest config. Later on it only puts back what has gone missing.
local function configure()
  local settings, keys, overridden = settings_in(profile), {}, {}
  for key in pairs(settings) do keys[#keys + 1] = key end
  for i, current in ipairs(mget(keys)) do
    local key, record = keys[i], records[keys[i]]
    if joining or not record then
      if not apply(key, current, settings[key], owner) then overridden[#overridden + 1] = key end
    elseif not current then
      apply(key, current, record.value, record.owner)
    end
  end
  return overridden
end

-- A value whose owner has gone passes to another that configures the key, or is removed.
local function retire_orphans()
  local alive, heirs = { [owner] = true }, nil
  for key, record in pairs(records) do
    if alive[record.owner] == nil then alive[record.owner] = call('ZSCORE', OWNERS, record.owner) end
    if not alive[record.owner] then
      if not heirs then
        heirs = {}
        for _, other in ipairs(call('ZRANGE', OWNERS, 0, -1)) do
          for name, value in pairs(settings_in(profile_of(other))) do
            heirs[name] = { value, other }
          end
        end
      end
      apply(key, call('GET', key), unpack(heirs[key] or {}))
    end
  end
end

local lapsed = call('ZRANGEBYSCORE', OWNERS, '-inf', time)
begin_writing()
renew()
local report = sweep(lapsed)
for key, record in pairs(hash(CONFIGURED)) do records[key] = cjson.decode(record) end
local overridden = configure()
retire_orphans()
return { joining and 1 or 0, report, overridden }
