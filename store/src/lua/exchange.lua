-- Settles finished jobs and claims new ones, within pauses, limits and blocking.
--
-- ARGV: owner, session, call number, threads, jobs wanted, jobs to prefetch, queues, weights,
--       how many ids follow, the ids of done jobs, then (id, move, due time, job) for the others.
-- Reply: status, {id, job, ...}, {stalled queue, ...}, {blocking queue, ...}, {key to watch, ...},
--        milliseconds after which to call again although no key has changed, or -1

local FIRST_ID, NEVER = 10, -1
-- No key says when the suspect that another session of the owner holds has ended.
local SUSPECT_POLL = 500

local session = open_session(ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4]))
if not session then return { 'unknown', {}, {}, {}, {}, 0 } end
if session.is_overtaken then return redis.error_reply('STALE this call was overtaken') end

local last_done = FIRST_ID - 1 + tonumber(ARGV[9])
acknowledge(session, ARGV, FIRST_ID, last_done)
for i = last_done + 1, #ARGV, 4 do move(session, unpack(ARGV, i, i + 3)) end
forget_settled_suspect(session)

local batch = new_batch(tonumber(ARGV[5]), tonumber(ARGV[6]))
if missing(batch) > 0 then
  local queues, weights = cjson.decode(ARGV[7]), cjson.decode(ARGV[8])
  local places = with_jobs(queues)
  if #places > 0 then
    local strategy = #weights == 0 and claim_in_order or claim_by_weight
    strategy(session, batch, queues, places, weights)
  end
end
save_session(session)

local status, keys, retry_in = 'filled', {}, 0
if missing(batch) > 0 then
  keys = keys_to_watch(batch.stalled, batch.reasons, batch.blocking)
  status = batch.met_suspect and 'suspect' or 'drained'
  retry_in = batch.met_suspect and SUSPECT_POLL or NEVER
end
return { status, batch.claimed, batch.stalled, batch.blocking, keys, retry_in }
