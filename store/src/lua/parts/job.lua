-- What is read of a claimed job without parsing it.

-- One crash says little about any job. After two it runs with no other job in its process, so that
-- the third has one explanation.
local SUSPECT_FROM, DEAD_FROM = 2, 3

local function queue_of(id) return id:match('^[^:]*:%d+:%d+:(.*)') end

-- The count is kept as the first member, where it is found without parsing the job.
local function crashes_of(job)
  local count = job:match('^{"crash_count":(%d+)')
  return count and tonumber(count) or 0
end

