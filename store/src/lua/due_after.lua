-- Reads the members of a set that come after a given one and are due by a time. In one step, since
-- ranks shift while Sidekiq empties the set from its front.
--
-- ARGV: the sorted set, the member, its score, the time, the most members to read.
-- Reply: the member's rank or -1 if it has left its place, {member, score, ...}

local set, member = ARGV[1], ARGV[2]
if tonumber(call('ZSCORE', set, member) or '') ~= tonumber(ARGV[3]) then return { -1, {} } end
local rank = call('ZRANK', set, member)
local last = math.min(rank + tonumber(ARGV[5]), call('ZCOUNT', set, '-inf', ARGV[4]) - 1)
return { rank, last > rank and call('ZRANGE', set, rank + 1, last, 'WITHSCORES') or {} }
