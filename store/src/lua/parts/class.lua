-- A job's class, found without decoding the job.

local QUOTE, BACKSLASH, OPEN_BRACE, OPEN_BRACKET = 34, 92, 123, 91
local find, match = string.find, string.match

-- What finds a member. A search for a rare first letter is the quickest, so `key` lacks its first quote.
local function searches_for(name)
  local member = '"' .. name .. '"%s*:%s*":*([^"\\]*)"'
  return { key = name .. '"', early = '^{[^%[{\\]-' .. member, here = '^[^\\]' .. member }
end
local CLASS, WRAPPED = searches_for('class'), searches_for('wrapped')

-- The text of a member that stands before everything nested, or nil.
local function early_text(job, searches) return match(job, searches.early) end

-- The text of a member that stands after every nested object, or nil.
local function late_text(job, searches)
  local at = find(job, searches.key, 3, true)
  while at do
    local closed_at = find(job, '}', at, true)
    if closed_at == #job then return match(job, searches.here, at - 2) end
    at = closed_at and find(job, searches.key, closed_at, true)
  end
end

-- The members of the outermost object whose values are texts.
local function outer_texts(job)
  local function unquote(from, to)
    local is_text, text = pcall(cjson.decode, job:sub(from, to))
    return is_text and text or nil
  end

  local texts, depth, key, at = {}, 0, nil, job:find('^%s*{') and job:find('{', 1, true)
  while at do
    local mark, from = job:byte(at), at
    if mark == QUOTE then
      at = job:find('["\\]', at + 1)
      while at and job:byte(at) == BACKSLASH do at = job:find('["\\]', at + 2) end
      if not at then break end
      if depth == 1 and job:find('^%s*:', at + 1) then
        key = unquote(from, at)
      elseif depth == 1 and key then
        texts[key] = unquote(from, at)
      end
    else
      depth = depth + ((mark == OPEN_BRACE or mark == OPEN_BRACKET) and 1 or -1)
    end
    at = job:find('["{}%[%]]', at + 1)
  end
  return texts
end

-- Sidekiq writes either member early or late, and jobs that follow each other are much alike.
local likely_text, unlikely_text = early_text, late_text

-- The class that rules go by, which for Active Job is the wrapped one, or '' for what is no job.
-- To Ruby, `::Name` is `Name`. Then whether the whole job had to be read for it.
local function class_of(job)
  local searches = find(job, WRAPPED.key, 1, true) and WRAPPED or CLASS
  local class = likely_text(job, searches)
  if not class then
    likely_text, unlikely_text = unlikely_text, likely_text
    class = likely_text(job, searches)
  end
  if class then return class, false end
  local texts = outer_texts(job)
  return (texts.wrapped or texts.class or ''):match('^:*(.*)'), true
end

