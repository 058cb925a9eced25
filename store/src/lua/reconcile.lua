-- After a call whose outcome is unknown, or a failover: hands back every claim of a lane that the
-- worker does not know it holds. Earlier calls that are still on their way will be refused.
--
-- ARGV: owner, lane, call number, threads, then the ids that the lane holds or has yet to settle.
-- Reply: how many jobs were handed back.

local owner, lane_name = ARGV[1], ARGV[2]
local LANE = 'lane:' .. lane_name
local fields = hash(owner_key(owner))
if not fields.format then return 0 end

local lane = { call = tonumber(ARGV[3]), threads = tonumber(ARGV[4]), held = {} }
local old = fields[LANE] and cjson.decode(fields[LANE]) or { call = 0, held = {} }
if lane.call <= old.call then return redis.error_reply('STALE this call was overtaken') end

local known, touched, strays = {}, old.held, 0
for i = 5, #ARGV do known[ARGV[i]] = true end
begin_writing()
for _, claim in ipairs(claims_of(owner)) do
  if claim.lane == lane_name then
    touched[claim.queue] = true
    if known[claim.id] then
      lane.held[claim.queue] = (lane.held[claim.queue] or 0) + 1
    else
      hand_back(owner, claim.queue, claim.job, false)
      strays = strays + call('HDEL', claims_key(owner), claim.id)
    end
  end
end

fields[LANE] = cjson.encode(lane)
call('HSET', owner_key(owner), LANE, fields[LANE])
local due = slots_due(fields)
for queue in pairs(touched) do set_slots(queue, owner, due[queue] or 0) end
return strays
