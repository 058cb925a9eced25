-- Spreading a burst: a session claims only what brings it level with the others in its lines.

-- So many members stand for a longer line, and no more are woken at once.
local MEMBERS_COMPARED = 16

-- The session's share of a line's backlog, and the members that the rest is for.
local function share_in_line(session, line, size, backlog)
  local members = call('ZRANGE', line_key(line), 0, math.min(backlog, MEMBERS_COMPARED), 'WITHSCORES')
  local mine, others = jobs_held(session), {}
  local total = mine + backlog * math.min(1, (MEMBERS_COMPARED + 1) / size)
  local least = math.huge
  for i = 1, #members, 2 do
    if members[i] ~= session.member then
      local jobs = math.floor(members[i + 1] / SCORE_PER_JOB)
      if jobs >= total / (#others + 1) then break end
      others[#others + 1], total, least = members[i], total + jobs, math.min(least, jobs)
    end
  end
  -- Passing a job on costs a round trip, which only a process without any job is worth.
  return math.max(math.ceil(total / (#others + 1)) - mine, least == 0 and 0 or 1), others
end

-- The most jobs that the session should claim, and whom to wake for the rest.
local function fair_share(session, lines, queues, places, settings, most)
  local sizes, backlogs, share, backlog, helpers = {}, {}, 0, 0, {}
  for n, place in ipairs(places) do
    local number, queue = line_of(lines, place), queues[place]
    local allowed = room(session, queue, settings(n))
    if allowed > 0 then
      sizes[number] = sizes[number] or try('ZCARD', line_key(lines.names[number])) or 0
      if sizes[number] == 0 then return math.huge end
      local jobs = math.min(try('LLEN', 'queue:' .. queue) or 0, allowed)
      backlogs[number], backlog = (backlogs[number] or 0) + jobs, backlog + jobs
      -- That is enough to fill them all.
      if backlogs[number] > (most + session.threads) * (sizes[number] + 1) then break end
    end
  end
  for number, jobs in pairs(backlogs) do
    local its_share, others = share_in_line(session, lines.names[number], sizes[number], jobs)
    share = share + math.min(its_share, jobs)
    -- The first of them gets the watch, which brings it too.
    for i = 2, math.min(#others, jobs - its_share) do helpers[others[i]] = true end
  end
  return share < backlog and share or math.huge, helpers
end

