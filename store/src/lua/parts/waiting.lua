-- A session's places in its lines, and its part in watching them.

-- The lines that a caller has named, or nil if it has to watch for itself.
local function read_lines(names_json, numbers_json)
  local names = cjson.decode(names_json)
  local watches = #names > 1 and try('HMGET', WATCHERS, 'version', unpack(names, 2))
  if not watches then return nil end
  local version, current = table.remove(names, 1), table.remove(watches, 1)
  return {
    names = names, watches = watches, numbers = cjson.decode(numbers_json),
    is_outdated = version ~= (current or ''),
    -- The numbers of those in which a queue has jobs.
    with_jobs = {},
  }
end

local function line_of(lines, place) return lines.numbers[place] or 1 end

-- Whoever is barred from a queue that others may take from cannot watch for them. It waits in a
-- line of those who are barred alike.
local function step_aside(lines, queues, barred)
  local is_barred, by_line = {}, {}
  for _, queue in ipairs(barred) do is_barred[queue] = true end
  for place, queue in ipairs(queues) do
    if is_barred[queue] then
      local n = line_of(lines, place)
      by_line[n] = by_line[n] or {}
      table.insert(by_line[n], queue)
    end
  end
  for n, its_queues in pairs(by_line) do
    table.sort(its_queues)
    lines.names[n] = redis.sha1hex(lines.names[n] .. cjson.encode(its_queues)):sub(1, 16)
    lines.watches[n] = call('HGET', WATCHERS, lines.names[n])
  end
end

-- Returns the session's role in a line that it has joined, and for 'waiting' the end of the watch.
local function take_role(session, line, watch, time, has_found_jobs)
  local key, me = line_key(line), session.member
  local deadline, watcher = parse_watch(watch)
  if watcher == me then
    if call('ZCARD', key) == 1 then return 'alone' end
    if not has_found_jobs then
      set_watcher(line, me, time)
    elseif pass_watch(line, me, time) ~= me then
      return 'waiting', time + WATCH_LIFETIME
    end
    return 'watcher'
  end

  -- A deadline too far ahead is from before Redis's clock was set back.
  if not deadline or deadline < time or deadline > time + 2 * WATCH_LIFETIME then
    -- Others may be frozen along with the watcher, so each has to join again.
    local members = call('ZRANGE', key, 0, -1)
    for _, member in ipairs(members) do
      if member ~= me then
        call('ZREM', key, member)
        wake(member, '')
      end
    end
    set_watcher(line, me, time)
    return #members == 1 and 'alone' or 'watcher'
  end

  -- A Ruby process that runs a job may be slow to answer.
  if not next(session.held) and tonumber(call('ZSCORE', key, watcher) or SCORE_PER_JOB) >= SCORE_PER_JOB then
    set_watcher(line, me, time)
    return 'watcher'
  end
  return 'waiting', deadline
end

-- Has the session wait in these lines, which may be none, and in no others.
local function enter_lines(session, names)
  local joined = table.concat(names, ' ')
  if joined == session.lines then return end
  begin_writing()
  for line in session.lines:gmatch('%S+') do
    if not joined:find(line, 1, true) then leave_line(line, session.member) end
  end
  call('HSET', owner_key(session.owner), LINES_PREFIX .. session.name, joined)
  session.lines = joined
end

-- Returns {line, ...}, {role, ...}, the time, and when the first watch of another ends or else 0.
local function wait_in_lines(session, lines, has_found_jobs)
  local time, roles, first_deadline = milliseconds(), {}, nil
  local score = jobs_held(session) * SCORE_PER_JOB + time
  enter_lines(session, lines.names)
  begin_writing()
  for n, line in ipairs(lines.names) do
    if not try('ZADD', line_key(line), score, session.member) then return enter_lines(session, {}) end
    local role, deadline = take_role(session, line, lines.watches[n], time, has_found_jobs)
    roles[n], first_deadline = role, deadline and math.min(deadline, first_deadline or deadline) or first_deadline
  end
  return { lines.names, roles, time, first_deadline or 0 }
end

