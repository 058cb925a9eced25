-- Registers an owner or renews its lease, keeps its configured limits in force, and recovers the
-- jobs of owners whose lease has run out.
--
-- ARGV: owner, profile.
-- Reply: 1 if the owner was not registered or else 0, {owner, queue, outcome, job, ...},
--        {key of a configured value that an operator's stands in for, ...},
--        {name of a list of deaths, ...}

local owner, profile, time = ARGV[1], cjson.decode(ARGV[2]), now()
local fields = hash(owner_key(owner))
local joining = not fields.format

local function renew()
  if joining then call('HSET', owner_key(owner), 'format', FORMAT, 'profile', ARGV[2]) end
  if fields.spared then call('HDEL', owner_key(owner), 'spared') end
  call('ZADD', OWNERS, time + profile.lifetime, owner)
  call('SET', heartbeat_key(owner), '1', 'PX', math.ceil(profile.lifetime * 1000))
  call('SADD', GEM_PROCESSES, owner)
  -- The gem takes away the slots of a process that it has missed for a moment.
  for queue, count in pairs(slots_due(fields)) do set_slots(queue, owner, count) end
end

-- Whoever has missed several beats cannot tell the dead from those that Redis's own absence has
-- silenced. It gives each of them time to return, once. A newcomer cannot tell either, and waits.
local function sweep(own_lease)
  local report, fresh_lease = {}, time + profile.lifetime / 2
  if not own_lease then return report end
  local cut_off = own_lease < fresh_lease
  local horizon = cut_off and fresh_lease or time
  local leases = call('ZRANGEBYSCORE', OWNERS, '-inf', horizon, 'WITHSCORES')
  for i = 1, #leases, 2 do
    local other = leases[i]
    if cut_off and call('HSETNX', owner_key(other), 'spared', 1) == 1 then
      call('ZADD', OWNERS, fresh_lease, other)
    elseif tonumber(leases[i + 1]) <= time then
      dissolve(other, true, report)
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
    local sponsor = record.owner
    if alive[sponsor] == nil then alive[sponsor] = call('ZSCORE', OWNERS, sponsor) end
    if not alive[sponsor] then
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

local lease = tonumber(call('ZSCORE', OWNERS, owner))
begin_writing()
renew()
local report = sweep(lease)
for key, record in pairs(hash(CONFIGURED)) do records[key] = cjson.decode(record) end
local overridden = configure()
retire_orphans()
return { joining and 1 or 0, report, overridden, deaths_for(profile, time) }
