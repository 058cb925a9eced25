-- A job's class, found without decoding the job.

local QUOTE, BACKSLASH, OPEN_BRACE, OPEN_BRACKET = 34, 92, 123, 91

-- The text of a member that stands before or after everything nested, as in any job that Sidekiq
-- writes. Nil if it takes a closer look.
local function outer_text(job, key)
  local from, to = job:find(key, 1, true)
  if not from then return nil end
  local is_first = (job:find('[%[{]', 2) or #job) > from
  while not is_first do
    local next_from, next_to = job:find(key, to, true)
    if not next_from then break end
    from, to = next_from, next_to
  end
  local text, after = job:match('^%s*:%s*"([^"\\]*)"()', to + 1)
  if not text or job:byte(from - 1) == BACKSLASH then return nil end
  return (is_first or job:find('[%]}]', after) == #job) and text or nil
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
-- Then whether the whole job had to be read for it.
local function class_of(job)
  -- A search for a rare first letter is the quickest.
  local class = outer_text(job, job:find('wrapped"', 1, true) and '"wrapped"' or '"class"')
  if class then return class, false end
  local texts = outer_texts(job)
  return texts.wrapped or texts.class or '', true
end

