-- Settling jobs. An id that is no longer claimed changes nothing, so it may come late or twice.

-- Drops the claims from `ids[from]` to `ids[last]`.
local function acknowledge(session, ids, from, last)
  -- While the session holds jobs of one queue only, the ids need not be read.
  local only = next(session.held)
  if only and next(session.held, only) then only = nil end
  while from <= last do
    local queue, most = only or queue_of(ids[from]), math.min(from + MAX_ARGS - 1, last)
    local to = only and most or from
    while to < most and queue_of(ids[to + 1]) == queue do to = to + 1 end
    hold(session, queue, -call('HDEL', session.claims, unpack(ids, from, to)))
    from = to + 1
  end
end

local function move(session, id, where, due, job)
  local claimed_job = call('HGET', session.claims, id)
  if not claimed_job then return end
  begin_writing()
  local has_moved
  if where == 'retry' then
    has_moved = try('ZADD', 'retry', due, job) or set_aside(session.owner, job, 'retry')
  elseif where == 'dead' then
    has_moved = add_to_dead(job, profile_of(session.owner))
  elseif where:find('^defer:') then
    local queue = where:match(':(.*)')
    has_moved = try('LPUSH', 'queue:' .. queue, claimed_job)
      or set_aside(session.owner, claimed_job, 'queue:' .. queue)
    try('SADD', 'queues', queue)
  else
    has_moved = requeue(session.owner, queue_of(id), claimed_job, where == 'blame')
  end
  if has_moved then hold(session, queue_of(id), -call('HDEL', session.claims, id)) end
end

local function forget_settled_suspect(session)
  if session.suspect and call('HEXISTS', session.claims, session.suspect) == 0 then
    session.suspect = false
  end
end

