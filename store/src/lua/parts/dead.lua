-- The dead set, which is shared with Sidekiq, and the poison jobs that await their death handlers.

local DEAD_BOUNDS, DEATHS = 'cluster:dead_bounds', 'cluster:deaths'
local SIDEKIQ_MAX_JOBS, SIDEKIQ_TIMEOUT = 10000, 180 * 86400
-- How long published bounds outlast their workers, and a death waits for a worker of its queue.
local BOUNDS_LIFETIME, DEATHS_LIFETIME = 7 * 86400, 7 * 86400
local MAX_DEATHS = 1000

local published_bounds

local function trim_dead(profile, time)
  local function larger(a, b) return a and b and math.max(a, b) or a or b end

  -- The largest count and age that this profile or any worker states, or nil where none does.
  local function dead_bounds()
    published_bounds =
      published_bounds or try('ZRANGEBYSCORE', DEAD_BOUNDS, time - BOUNDS_LIFETIME, '+inf') or {}
    local max_jobs, timeout = tonumber(profile.dead_max_jobs), tonumber(profile.dead_timeout)
    for _, entry in ipairs(published_bounds) do
      local its_max_jobs, its_timeout = entry:match(':(%d*):(%d*)$')
      max_jobs = larger(max_jobs, tonumber(its_max_jobs or ''))
      timeout = larger(timeout, tonumber(its_timeout or ''))
    end
    return max_jobs, timeout
  end

  -- A plain Sidekiq publishes nothing and may keep more than anybody states, so one death deletes
  -- few jobs. Where a bound is only Sidekiq's default, it deletes no more than it has added.
  local function most_to_delete(bound) return bound and 100 or 1 end

  -- As in Sidekiq, one job fewer than the bound stays, and under a bound of 0 one goes.
  local function too_many(max_jobs)
    local size = call('ZCARD', 'dead')
    -- Sidekiq's default would not have left so many: the app keeps more. Ten times is our guess.
    local app_keeps_more = size > SIDEKIQ_MAX_JOBS + 1 and size <= SIDEKIQ_MAX_JOBS * 10
    if app_keeps_more and not max_jobs then return 0 end
    if max_jobs == 0 then return 1 end
    return math.min(size + 1 - (max_jobs or SIDEKIQ_MAX_JOBS), most_to_delete(max_jobs))
  end

  local function too_old(timeout)
    local count = call('ZCOUNT', 'dead', '-inf', time - (timeout or SIDEKIQ_TIMEOUT))
    return math.min(count, most_to_delete(timeout))
  end

  local max_jobs, timeout = dead_bounds()
  local excess = math.floor(math.max(too_many(max_jobs), too_old(timeout)))
  if excess > 0 then call('ZREMRANGEBYRANK', 'dead', 0, excess - 1) end
end

-- Returns whether the job got there. If so, no odd bound may make it look as if it had not.
local function add_to_dead(job, profile)
  local time = now()
  if not try('ZADD', 'dead', time, job) then return false end
  pcall(trim_dead, profile, time)
  return true
end

local function deaths_key(name) return DEATHS .. ':' .. name end

-- Leaves a poison job for the death handlers of a worker like the one that it has killed.
local function report_death(queue, job, profile)
  if profile.death_handlers == false then return end
  local name, time = (profile.language or 'any') .. ':' .. queue, now()
  if call('LLEN', deaths_key(name)) < MAX_DEATHS then call('RPUSH', deaths_key(name), job) end
  call('ZREMRANGEBYSCORE', DEATHS, '-inf', time - DEATHS_LIFETIME)
  call('ZADD', DEATHS, time, name)
  for _, key in ipairs({ deaths_key(name), DEATHS }) do call('EXPIRE', key, DEATHS_LIFETIME) end
end

