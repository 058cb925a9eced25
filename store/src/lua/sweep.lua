-- One step in taking jobs out of a long list. Removing one from the middle would cost a walk to it.
-- So the front is cut off, and the jobs that stay go round to the back. After a whole round they are
-- in their order again, and none has been off the list for a moment.
--
-- ARGV: the list, the sweeper's name, how many jobs at the back need no sweeping, the job that was
-- last after the previous step, how many jobs the sweeper has read from the front, the deepest of
-- those, then the orders for those that go.
-- Reply: how many jobs are left to sweep or -1 if it is not this one's turn, how many need no
-- sweeping, the last job, how many this step has swept, the numbers of the orders carried out.

--include deliver

local TURN_LIFETIME, MAX_ARRIVALS, FIRST_ORDER = 5000, 10000, 7
local list, sweeper, behind, last = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
local count, deepest = tonumber(ARGV[5]), ARGV[6]

-- Two sweepers would each carry jobs past the other.
local turn = 'cluster:sweeping:' .. list
local holder = call('GET', turn)
if holder ~= sweeper and (holder or last ~= '') then return { -1, behind, last, 0, {} } end
begin_writing()

if last ~= '' then behind = behind + (call('LPOS', list, last, 'MAXLEN', MAX_ARRIVALS) or 0) end
local left = math.max(call('LLEN', list) - behind, 0)
local front = math.min(count, left) > 0 and call('LRANGE', list, -math.min(count, left), -1) or {}
-- Workers may have taken jobs since the sweeper read them, so that unread ones have moved up.
local from = 1
while front[from] and front[from] ~= deepest do from = from + 1 end

local orders, staying, done = {}, {}, {}
for at = FIRST_ORDER, #ARGV, ARGS_PER_ORDER do orders[ARGV[at]] = at end
for i = #front, from, -1 do
  local at = orders[front[i]]
  if at and deliver(at) then
    done[#done + 1] = (at - FIRST_ORDER) / ARGS_PER_ORDER
  else
    staying[#staying + 1] = front[i]
  end
end
local swept = #front - from + 1
if #staying > 0 then call('LPUSH', list, unpack(staying)) end
if swept > 0 then call('LTRIM', list, 0, -swept - 1) end

if left > swept then call('SET', turn, sweeper, 'PX', TURN_LIFETIME) else call('DEL', turn) end
return { left - swept, behind + #staying, call('LINDEX', list, 0) or '', swept, done }
