-- Records that the files hold a snapshot, and frees the messages that only the files still need.
-- Atomic: eviction must not start if a turn finished since the snapshot.
--
-- ARGV     1 the snapshot's edits, 2 its skip, 3 idle time before eviction (ms), 4 its `born`
-- Returns  nothing
local edits, skip = tonumber(ARGV[1]), tonumber(ARGV[2])
local actor = read("saved", "base", "born")
-- `born` differs if the actor left Redis and came back since the snapshot.
if actor.born ~= ARGV[4] or edits <= (tonumber(actor.saved) or 0) then return end

local base = tonumber(actor.base) or 0
if skip > base then redis.call("LTRIM", history, skip - base, -1) end
redis.call("HSET", state, "saved", edits, "base", math.max(skip, base))
expire_if_saved(tonumber(ARGV[3]))
