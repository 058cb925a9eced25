-- Settles finished jobs and claims new ones, within pauses, limits and blocking.
--
-- ARGV: owner, lane, call number, threads, jobs wanted, jobs to prefetch, queues, weights,
--       how many ids follow, the ids of done jobs, then (id, move, due time, job) for the others.
-- Reply: status, {id, job, ...}, {stalled queue, ...}, {blocking queue, ...}

local owner, lane_name, number = ARGV[1], ARGV[2], tonumber(ARGV[3])
local threads, wanted, prefetch = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local FIRST_ID = 10
local last_done = FIRST_ID - 1 + tonumber(ARGV[9])
local CLAIMS, LANE = claims_key(owner), 'lane:' .. lane_name

local registered, stored, suspect =
  unpack(call('HMGET', owner_key(owner), 'format', LANE, 'suspect'))
if not registered then return { 'unknown', {}, {}, {} } end
local lane = stored and cjson.decode(stored) or { call = 0, threads = threads, held = {} }
if number <= lane.call then return redis.error_reply('STALE this call was overtaken') end

local claimed, stalled, blocking, met_suspect = {}, {}, {}, false

-- Slots change once, at the end, so a job that follows another of its queue costs no list command.
local slots_before = {}

local function slots_gained(queue)
  return slots_before[queue] and slots_of(lane, queue) - slots_before[queue] or 0
end

local function hold(queue, change)
  slots_before[queue] = slots_before[queue] or slots_of(lane, queue)
  local held = (lane.held[queue] or 0) + change
  lane.held[queue] = held > 0 and held or nil
end

local function save()
  if next(slots_before) == nil then return end
  lane.call = number
  call('HSET', owner_key(owner), LANE, cjson.encode(lane), 'suspect', suspect or '')
  for queue in pairs(slots_before) do
    for _, kind in ipairs(SLOT_LISTS) do
      change_slots(gem_key(kind, queue), owner, slots_gained(queue))
    end
  end
end

-- Settling. An id that is no longer claimed changes nothing, so it may come late or twice.

local function acknowledge()
  -- While the lane holds jobs of one queue only, the ids need not be read.
  local from, only = FIRST_ID, next(lane.held)
  if only and next(lane.held, only) then only = nil end
  while from <= last_done do
    local queue, last = only or queue_of(ARGV[from]), math.min(from + MAX_ARGS - 1, last_done)
    local to = only and last or from
    while to < last and queue_of(ARGV[to + 1]) == queue do to = to + 1 end
    hold(queue, -call('HDEL', CLAIMS, unpack(ARGV, from, to)))
    from = to + 1
  end
end

local function move(id, where, due, job)
  local claimed_job = call('HGET', CLAIMS, id)
  if not claimed_job then return end
  begin_writing()
  if where == 'retry' then
    call('ZADD', 'retry', due, job)
  elseif where == 'dead' then
    bury(job, profile_of(owner))
  else
    hand_back(owner, queue_of(id), claimed_job, where == 'blame')
  end
  hold(queue_of(id), -call('HDEL', CLAIMS, id))
end

-- Finding work. However many queues are empty, that takes few commands.

-- The places in `queues` of those that have jobs, by halving.
local function with_jobs(queues)
  local keys, found = {}, {}
  for i = 1, #queues do keys[i] = 'queue:' .. queues[i] end
  local function search(from, to, count)
    if count == to - from + 1 then
      for i = from, to do found[#found + 1] = i end
    elseif count > 0 then
      local middle = math.floor((from + to) / 2)
      local left = call('EXISTS', unpack(keys, from, middle))
      search(from, middle, left)
      search(middle + 1, to, count - left)
    end
  end
  for from = 1, #keys, MAX_ARGS do
    local to = math.min(from + MAX_ARGS - 1, #keys)
    search(from, to, call('EXISTS', unpack(keys, from, to)))
  end
  return found
end

-- Whether each queue is in Sidekiq Pro's set. An app's own key of that name answers with an error.
local function paused_by_pro(names) return redis.pcall('SMISMEMBER', 'paused', unpack(names)) end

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
      pages[skipped].pro = paused_by_pro(names)
    end
    local page, at = pages[skipped], (n - skipped) * 3
    return page[at - 2] or page.pro[n - skipped] == 1, tonumber(page[at - 1]), tonumber(page[at])
  end
end

-- How many more jobs of a queue may be claimed.
local function room(queue, paused, limit, process_limit)
  if paused or limit == 0 or process_limit == 0 then return 0 end
  local probed, free = gem_key('probed', queue), math.huge
  if limit then free = limit - call('LLEN', probed) end
  if process_limit then free = math.min(free, process_limit - count_slots(probed, owner)) end
  local allowed = free - slots_gained(queue) + slots_of(lane, queue)
  if allowed >= lane.threads then return math.huge end
  return math.max(math.floor(allowed) - (lane.held[queue] or 0), 0)
end

-- Claiming.

-- Up to `count` ids and jobs from the front of a list, and whether a suspect was passed over.
local function pick(list, queue, count)
  local picked, size, seen, passed = {}, 0, 0, false
  local prefix, suffix, place = lane_name .. ':' .. ARGV[3] .. ':', ':' .. queue, #claimed / 2
  repeat
    local asked = math.min(count - size / 2, MAX_ARGS / 2)
    -- A key of another type answers with an error, which has no elements.
    local jobs = redis.pcall('LRANGE', list, -seen - asked, -seen - 1)
    for i = #jobs, 1, -1 do
      local job = jobs[i]
      local suspicious = crashes_of(job) >= SUSPECT_FROM
      if suspicious and suspect then
        passed = true
      else
        place, size = place + 1, size + 2
        picked[size - 1], picked[size] = string.format('%s%d', prefix, place) .. suffix, job
        if suspicious then suspect = picked[size - 1] end
      end
    end
    seen = seen + #jobs
  until #jobs < asked or size / 2 == count
  return picked, passed
end

-- Claims up to `count` jobs of a queue; returns how many it got.
local function claim(queue, count, ...)
  local allowed = room(queue, ...)
  local list, got = 'queue:' .. queue, 0
  if allowed > 0 then
    local picked, passed = pick(list, queue, math.min(count, allowed))
    got, met_suspect = #picked / 2, met_suspect or passed
    if got > 0 then
      begin_writing()
      for from = 1, #picked, MAX_ARGS do
        call('HSET', CLAIMS, unpack(picked, from, math.min(from + MAX_ARGS - 1, #picked)))
      end
      if passed then
        for i = 2, #picked, 2 do call('LREM', list, -1, picked[i]) end
      else
        call('LTRIM', list, 0, -got - 1)
      end
      local before = #claimed
      for i = 1, #picked do claimed[before + i] = picked[i] end
      hold(queue, got)
    end
  end
  if got == allowed and got < count then stalled[#stalled + 1] = queue end
  return got
end

local function missing() return wanted + prefetch - #claimed / 2 end

local function claim_in_order(queues, places, settings)
  local block_keys, exemptions, checked = {}, {}, 0
  for i = 1, places[#places] do block_keys[i] = gem_key('block', queues[i]) end
  local blocks = mget(block_keys)
  for n, place in ipairs(places) do
    for i = checked + 1, place do
      -- A job that waits in a process could start after one that should have blocked it.
      if blocks[i] then prefetch = 0 end
      local above = queues[i - 1]
      if blocks[i - 1] and call('LLEN', gem_key('busy', above)) + slots_gained(above) > 0 then
        blocking[#blocking + 1] = above
        local blocks_all = blocks[i - 1] == '1' or blocks[i - 1] == 'true'
        exemptions[#exemptions + 1] = blocks_all and '' or ',' .. blocks[i - 1] .. ','
      end
    end
    checked = place
    if missing() <= 0 then return end
    local queue, blocked = queues[place], false
    for _, exempt in ipairs(exemptions) do
      blocked = blocked or not exempt:find(',' .. queue .. ',', 1, true)
    end
    if blocked then stalled[#stalled + 1] = queue else claim(queue, missing(), settings(n)) end
  end
end

-- Deals `count` draws to the ranges that end at `bounds`. Returns those that got any, and how many.
local function draw(bounds, count)
  local drawn, shares = {}, {}
  for _ = 1, count do
    local point, low, high = math.random() * bounds[#bounds], 1, #bounds
    while low < high do
      local middle = math.floor((low + high) / 2)
      if point < bounds[middle] then high = middle else low = middle + 1 end
    end
    if not shares[low] then drawn[#drawn + 1] = low end
    shares[low] = (shares[low] or 0) + 1
  end
  return drawn, shares
end

-- Draws from `open` until enough is claimed or half of its weight has run dry, and returns the
-- rest. Starting afresh at every dry queue would be quadratic when thousands are paused.
local function draw_from(open, weight_of, claim_from)
  local bounds, dry, dry_weight, still_open = {}, {}, 0, {}
  for i, n in ipairs(open) do bounds[i] = (bounds[i - 1] or 0) + weight_of(n) end
  while missing() > 0 and dry_weight * 2 < bounds[#bounds] do
    local drawn, shares = draw(bounds, missing())
    for _, i in ipairs(drawn) do
      if not dry[i] and claim_from(open[i], shares[i]) < shares[i] then
        dry[i], dry_weight = true, dry_weight + weight_of(open[i])
      end
    end
  end
  for i, n in ipairs(open) do
    if not dry[i] then still_open[#still_open + 1] = n end
  end
  return still_open
end

-- Each job is a draw of its own, as in Sidekiq. Queues of weight 0 get what is left, in order.
local function claim_by_weight(queues, places, settings, weights)
  math.randomseed(tonumber(redis.sha1hex(owner .. LANE .. number):sub(1, 7), 16))
  local function weight_of(n) return weights[places[n]] or 0 end
  local function claim_from(n, count) return claim(queues[places[n]], count, settings(n)) end
  local open, last = {}, {}
  for n = 1, #places do table.insert(weight_of(n) > 0 and open or last, n) end
  while #open > 0 and missing() > 0 do open = draw_from(open, weight_of, claim_from) end
  for _, n in ipairs(last) do
    if missing() > 0 then claim_from(n, missing()) end
  end
end

acknowledge()
for i = last_done + 1, #ARGV, 4 do move(unpack(ARGV, i, i + 3)) end
if suspect == '' or (suspect and call('HEXISTS', CLAIMS, suspect) == 0) then suspect = false end
if missing() > 0 then
  local queues, weights = cjson.decode(ARGV[7]), cjson.decode(ARGV[8])
  local places = with_jobs(queues)
  if #places > 0 then
    local strategy = #weights == 0 and claim_in_order or claim_by_weight
    strategy(queues, places, settings_reader(queues, places), weights)
  end
end
save()

local status = missing() <= 0 and 'filled' or met_suspect and 'suspect' or 'drained'
return { status, claimed, stalled, blocking }
