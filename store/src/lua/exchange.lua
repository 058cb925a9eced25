-- Settles finished jobs and claims new ones, within pauses, limits, blocking and a fair share.
--
-- ARGV: owner, session, call number, threads, jobs wanted, jobs to prefetch, queues, weights,
--       lines, the line of each queue, how many ids follow, the ids of done jobs, then
--       (id, move, due time, job) for the others.
-- Reply: status, {id, job, ...}, {stalled queue, ...}, {blocking queue, ...}, {key to watch, ...},
--        milliseconds after which to call again although no key has changed or else -1,
--        {barred queue, ...}, what `wait_in_lines` returns or else {}

local FIRST_ID, NEVER = 12, -1
-- No key says when the suspect that another session of the owner holds has ended.
local SUSPECT_POLL = 500
-- Time for the others to claim what a watcher has left to them.
local SHARE_POLL = 20

local session = open_session(ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4]))
if not session then return { 'unknown', {}, {}, {}, {}, 0, {}, {} } end
if session.is_overtaken then return redis.error_reply('STALE this call was overtaken') end

local last_done = FIRST_ID - 1 + tonumber(ARGV[11])
acknowledge(session, ARGV, FIRST_ID, last_done)
for i = last_done + 1, #ARGV, 4 do move(session, unpack(ARGV, i, i + 3)) end
forget_settled_suspect(session)

local batch = new_batch(tonumber(ARGV[5]), tonumber(ARGV[6]))
local lines, queues, helpers
if missing(batch) > 0 then
  lines, queues = read_lines(ARGV[9], ARGV[10]), cjson.decode(ARGV[7])
  local places = lines and lines.is_outdated and {} or with_jobs(queues)
  if #places > 0 then
    local weights, settings = cjson.decode(ARGV[8]), settings_reader(queues, places)
    if lines then
      for _, place in ipairs(places) do lines.with_jobs[line_of(lines, place)] = true end
      batch.share, helpers = fair_share(session, lines, queues, places, settings, missing(batch))
    end
    local strategy = #weights == 0 and claim_in_order or claim_by_weight
    strategy(session, batch, queues, places, settings, weights)
  end
end
save_session(session)
if lines and lines.is_outdated then return { 'outdated', {}, {}, {}, {}, 0, {}, {} } end

local got = #batch.claimed / 2
local status, keys, retry_in, standing = 'filled', {}, 0, nil
if got < batch.wanted or (missing(batch) > 0 and not lines) then
  keys = keys_to_watch(batch.stalled, batch.reasons, batch.blocking)
  status = batch.met_suspect and 'suspect' or missing(batch) > 0 and 'drained' or 'shared'
  retry_in = batch.met_suspect and SUSPECT_POLL or NEVER
end

if lines and (status == 'drained' or status == 'shared') then
  if #batch.barred > 0 then step_aside(lines, queues, batch.barred) end
  standing = wait_in_lines(session, lines, got > 0 or status == 'shared')
else
  enter_lines(session, {})
end
for member in pairs(helpers or {}) do wake(member, '') end

-- What it has passed over may be stalled, so a watcher cannot yet tell which keys to watch.
for number = 1, status == 'shared' and #lines.names or 0 do
  if retry_in ~= 0 and not (standing and standing[2][number] == 'waiting') then
    retry_in = got > 0 and lines.with_jobs[number] and 0 or SHARE_POLL
  end
end
return { status, batch.claimed, batch.stalled, batch.blocking, keys, retry_in, batch.barred, standing or {} }
