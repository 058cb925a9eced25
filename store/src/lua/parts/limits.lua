-- Pauses, limits and blocking: how many jobs of a queue may be claimed, and which keys decide it.

local PRO_PAUSED = 'paused'

-- A function that gives the pause, limit and process limit of the nth of `places`.
local function settings_reader(queues, places)
  local PAGE, pages = 64, {}
  return function(n)
    local skipped = n - 1 - (n - 1) % PAGE
    if not pages[skipped] then
      local keys, names = {}, {}
      for i = skipped + 1, math.min(skipped + PAGE, #places) do
        names[#names + 1] = queues[places[i]]
        for _, kind in ipairs({ 'pause', 'limit', 'process_limit' }) do
          keys[#keys + 1] = gem_key(kind, queues[places[i]])
        end
      end
      pages[skipped] = mget(keys)
      -- Sidekiq Pro's set. An app's own key of that name answers with an error.
      pages[skipped].pro = redis.pcall('SMISMEMBER', PRO_PAUSED, unpack(names))
    end
    local page, at = pages[skipped], (n - skipped) * 3
    return page[at - 2] or page.pro[n - skipped] == 1, tonumber(page[at - 1]), tonumber(page[at])
  end
end

-- How many more jobs of a queue may be claimed.
local function room(session, queue, paused, limit, process_limit)
  if paused or limit == 0 or process_limit == 0 then return 0 end
  local probed, free = gem_key('probed', queue), math.huge
  if limit then free = limit - (try('LLEN', probed) or limit) end
  if process_limit then free = math.min(free, process_limit - count_slots(probed, session.owner)) end
  local allowed = free - slots_gained(session, queue) + slots_of(session, queue)
  if allowed >= session.threads then return math.huge end
  return math.max(math.floor(allowed) - (session.held[queue] or 0), 0)
end

-- For a blocking queue with a running job, the exempt queues between commas; or else nil.
local function exemptions_of(session, queue, block)
  if (try('LLEN', gem_key('busy', queue)) or 0) + slots_gained(session, queue) <= 0 then return nil end
  return (block == '1' or block == 'true') and '' or ',' .. block .. ','
end

local function is_blocked(queue, exemptions)
  for _, exempt in ipairs(exemptions) do
    if not exempt:find(',' .. queue .. ',', 1, true) then return true end
  end
  return false
end

-- The keys of which one has to change before a queue that was held back admits a job.
local function keys_to_watch(stalled, reasons, blocking)
  local keys, any_paused = {}, false
  local function add(kind, queue) keys[#keys + 1] = gem_key(kind, queue) end
  for i, queue in ipairs(stalled) do
    if reasons[i] == 'pause' then
      any_paused = true
      add('pause', queue)
    elseif reasons[i] == 'limit' then
      add('limit', queue)
      add('process_limit', queue)
      add('probed', queue)
    end
  end
  for _, queue in ipairs(blocking) do
    add('block', queue)
    add('busy', queue)
  end
  if any_paused then keys[#keys + 1] = PRO_PAUSED end
  return keys
end

