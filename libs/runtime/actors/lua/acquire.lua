-- Takes the lock for an activation job and reads the actor.
-- Atomic: the fence rises with the read, so the previous holder cannot write after what we see.
--
-- ARGV     1 the job's epoch, 2 holder, 3 claim (unique to this try), 4 the newest format that the caller reads
-- Returns  { "stale", epoch, queue, holder }   a newer job, or none, is in charge
--          { "too_new", format }               nothing changed, so a worker that cannot read the actor costs it no strike
--          { "acquired", format, fence, strikes, journal, outbox, skip, visible history, mailbox }
local epoch, holder, claim = ARGV[1], ARGV[2], ARGV[3]
local actor = read("format", "status", "epoch", "queue", "fence", "claim", "strikes", "journal", "outbox", "base", "skip")
if actor.epoch ~= epoch or (actor.status ~= "scheduled" and actor.status ~= "running") then
  return outcome("stale", actor)
end
if tonumber(actor.format) > tonumber(ARGV[4]) then return { "too_new", tonumber(actor.format) } end

local strikes = tonumber(actor.strikes) or 0
if actor.claim ~= claim then
  if actor.status == "running" then strikes = strikes + 1 end
  actor.fence = raise(actor.fence)
  redis.call("HSET", state, "status", "running", "fence", actor.fence, "holder", holder, "claim", claim, "strikes", strikes)
end

local skip = tonumber(actor.skip) or 0
return {
  "acquired", tonumber(actor.format), actor.fence, strikes, actor.journal or "", actor.outbox or "", skip,
  redis.call("LRANGE", history, skip - (tonumber(actor.base) or 0), -1),
  redis.call("LRANGE", mailbox, 0, -1),
}
