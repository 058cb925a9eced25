-- Putting claimed jobs back, and what becomes of a job whose process died.

-- One crash says little about any job. After two it runs apart from the other suspects, so that
-- the third has one explanation.
local SUSPECT_FROM, DEAD_FROM = 2, 3

local function queue_of(id) return id:match('^[^:]*:%d+:%d+:(.*)') end

-- The count is kept as the first member, where it is found without parsing the job.
local function crashes_of(job) return tonumber(job:match('^{"crash_count":(%d+)')) or 0 end

-- The text of each member of a JSON object, or nil. cjson would round large numbers.
local function members_of(json)
  local from = json:match('^%s*{()')
  if not from then return nil end
  local members, at, depth, quoted = {}, from, 0, false
  while true do
    at = json:find(quoted and '["\\]' or '["{}%[%],]', at)
    if not at then return nil end
    local mark = json:sub(at, at)
    if mark == '\\' then at = at + 1
    elseif mark == '"' then quoted = not quoted
    elseif mark == '{' or mark == '[' then depth = depth + 1
    elseif depth > 0 then depth = depth - (mark == ',' and 0 or 1)
    else
      members[#members + 1], from = json:sub(from, at - 1), at + 1
      if mark ~= ',' then return mark == '}' and json:find('^%s*$', from) and members or nil end
    end
    at = at + 1
  end
end

-- The job with one more crash to its name, and that number. What is no job stays as it is.
local function blamed(job)
  local crashes = crashes_of(job) + 1
  local members = { '"crash_count":' .. crashes }
  local replaced = { crash_count = true }
  if crashes >= DEAD_FROM then
    members[2] = '"error_class":"Cluster::ProcessDied"'
    members[3] = '"error_message":"its process died ' .. crashes .. ' times while running it"'
    replaced.error_class, replaced.error_message, replaced.error_backtrace = true, true, true
  end
  local has_class = false
  for _, member in ipairs(members_of(job) or {}) do
    local name = member:match('^%s*"([%w_]+)"') or ''
    has_class = has_class or name == 'class'
    if not replaced[name] then members[#members + 1] = member end
  end
  if not has_class then return job, 0 end
  return '{' .. table.concat(members, ',') .. '}', crashes
end

-- Puts a job at the front of its queue, or in `dead`; returns 'requeued' or 'dead'.
local function requeue(owner, queue, job, blame)
  local crashes = 0
  if blame then job, crashes = blamed(job) end
  if crashes >= DEAD_FROM then
    local profile = profile_of(owner)
    add_to_dead(job, profile)
    report_death(queue, job, profile)
    return 'dead'
  end
  call('RPUSH', 'queue:' .. queue, job)
  call('SADD', 'queues', queue)
  return 'requeued'
end

-- Newest first: requeued in this order, jobs are claimed again in the old one.
local function claims_of(owner)
  local claims = {}
  for id, job in pairs(hash(claims_key(owner))) do
    local session, number, place, queue = id:match('^([^:]*):(%d+):(%d+):(.*)')
    claims[#claims + 1] = {
      id = id, job = job, session = session, queue = queue,
      number = tonumber(number), place = tonumber(place),
    }
  end
  table.sort(claims, function(a, b)
    if a.number ~= b.number then return a.number > b.number end
    return a.place > b.place
  end)
  return claims
end

-- Requeues all that an owner holds and forgets it. Adds owner, queue, outcome and job to
-- `report` for each claim. Returns false if the owner's data is of a newer format.
local function recover(owner, blame, report)
  local fields = hash(owner_key(owner))
  if (tonumber(fields.format) or FORMAT) > FORMAT then return false end
  local queues = slots_due(fields)
  for _, claim in ipairs(claims_of(owner)) do
    local outcome = requeue(owner, claim.queue, claim.job, blame)
    call('HDEL', claims_key(owner), claim.id)
    queues[claim.queue] = 0
    for _, value in ipairs({ owner, claim.queue, outcome, claim.job }) do
      report[#report + 1] = value
    end
  end
  for queue in pairs(queues) do set_slots(queue, owner, 0) end
  call('DEL', owner_key(owner), heartbeat_key(owner))
  call('ZREM', OWNERS, owner)
  call('SREM', GEM_PROCESSES, owner)
  call('SREM', RUST_PROCESSES, owner)
  if call('SREM', 'processes', owner) == 1 then
    call('DEL', owner, owner .. ':work', owner .. ':workers')
  end
  return true
end

