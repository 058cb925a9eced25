-- Requeues everything that an owner holds, frees its slots and forgets it.
--
-- ARGV: owner, 1 if the end of the owner counts against its jobs or else 0.
-- Reply: {owner, queue, 'requeued' or 'dead', job, ...}

--include reading
--include watch
--include slots
--include owner_slots
--include dead
--include job
--include requeue
--include recovery

if call('EXISTS', RULES, HOLDING) > 0 then
  --include class
  --include rules
  --include held
  --include class_slots
end

local recovered = {}
begin_writing()
if not recover(ARGV[1], ARGV[2] == '1', recovered) then
  return redis.error_reply('NEWER these claims are from a later release of cluster; upgrade')
end
if rules then rules.offer_where(false) end
return recovered
