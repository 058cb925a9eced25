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
    from, is_writing = to + 1, true
  end
end

local function forget_settled_suspect(session)
  if session.suspect and call('HEXISTS', session.claims, session.suspect) == 0 then
    session.suspect = false
  end
end

