-- A job's class, found without decoding the job.

local QUOTE, BACKSLASH, OPEN_BRACE, OPEN_BRACKET = 34, 92, 123, 91
local EARLY_CLASS = '^{[^%[{\\]-"class"%s*:%s*":*([^"\\]*)"'
local EARLY_WRAPPED = '^{[^%[{\\]-"wrapped"%s*:%s*":*([^"\\]*)"'

-- The text of a member that stands after everything nested, or nil if it takes a closer look.
local function late_text(job, key)
  local from, to, next_from, next_to = nil, nil, job:find(key, 1, true)
  while next_from do from, to, next_from, next_to = next_from, next_to, job:find(key, next_to, true) end
  if not from or job:byte(from - 1) == BACKSLASH then return nil end
  return job:match('^%s*:%s*":*([^"\\]*)"[^%]}]*}$', to + 1)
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

-- The class that rules go by, which for Active Job is the wrapped one, or '' for what is no job.
-- To Ruby, `::Name` is `Name`. Then whether the whole job had to be read for it.
local function class_of(job)
  -- A search for a rare first letter is the quickest.
  local is_wrapped = job:find('wrapped"', 1, true)
  -- Sidekiq writes either member before or after everything nested.
  local class = job:match(is_wrapped and EARLY_WRAPPED or EARLY_CLASS)
    or late_text(job, is_wrapped and '"wrapped"' or '"class"')
  if class then return class, false end
  local texts = outer_texts(job)
  return (texts.wrapped or texts.class or ''):match('^:*(.*)'), true
end

