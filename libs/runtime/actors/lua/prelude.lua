-- Shared by every script that touches an actor, and placed before it.
--
-- KEYS  1 state (hash), 2 mailbox (list), 3 history (list), 4 ids accepted, 5 ids refused (sorted sets, scored by time)
--
-- Fields of the state:
--   format      version of this layout and of the records in it;  born  when Redis took the actor in
--   status      idle | scheduled (a job is due) | running (a worker holds the lock) | waiting (for an item)
--   epoch       names the one activation job that may take the lock;  queue  is where that job goes
--   fence       rises with each new holder; a write that carries an older value changes nothing
--   holder      the process to nudge;  claim, commit  make a resent command harmless
--   wrote       when the latest commit was
--   strikes     holders that died since the last commit that made progress
--   journal     the SessionState, as JSON, written whole at each commit;  outbox  effects not known to be done
--   busy        1 while a turn is open;  queued  items that count against the steering queue
--   awaiting    the tool call or approval whose answer is due;  runner, runs  who started that call, how often
--   base, skip, settled   sequence numbers: first message held, first visible, end of the finished turns
--   edits, cleared, saved what the archive should hold, the last edit that emptied it, and what it does hold
--   owner       the channel that the session belongs to
local state, mailbox, history, seen, refused = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
-- A new actor holds nothing that needs a later format. Each commit then says which it does need.
local FIRST_FORMAT = 1
local DAY_MS = 24 * 60 * 60 * 1000

local function read(...)
  local names, fields = { ... }, {}
  for i, value in ipairs(redis.call("HMGET", state, ...)) do fields[names[i]] = value or nil end
  return fields
end

local function now()
  local time = redis.call("TIME")
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- Follows the clock, so that it keeps rising after the actor was evicted or Redis was flushed.
local function raise(previous)
  return string.format("%.0f", math.max(now(), (tonumber(previous) or 0) + 1))
end

-- Hands the actor to a new activation job. Any holder is shut out, as the actor no longer runs.
local function schedule(actor, queue)
  actor.status, actor.epoch, actor.queue = "scheduled", raise(actor.epoch), queue
  redis.call("HSET", state, "status", actor.status, "epoch", actor.epoch, "queue", queue, "claim", "")
end

-- What the caller must do next: add the job of a scheduled actor, or nudge the holder of a running one.
-- Any caller that sees a scheduled actor adds the job again, which heals a crash between the two steps.
local function outcome(name, actor)
  local due = actor.status == "scheduled"
  return { name, due and actor.epoch or "", due and actor.queue or "", actor.holder or "" }
end

local function holds(actor, fence)
  return actor.status == "running" and actor.fence == fence
end

-- Starts the countdown to eviction, once the files hold all there is. Steering that was parked for the next message is
-- not in the files, so it gets a week.
local function expire_if_saved(ttl_ms)
  local actor = read("status", "edits", "saved", "queued")
  if actor.status ~= "idle" or (actor.edits or "0") ~= (actor.saved or "0") then return end
  local items = redis.call("LLEN", mailbox)
  if items > (tonumber(actor.queued) or 0) then return end
  local at = string.format("%.0f", now() + (items > 0 and math.max(ttl_ms, 7 * DAY_MS) or ttl_ms))
  redis.call("PEXPIREAT", state, at)
  redis.call("PEXPIREAT", history, at)
  if items > 0 then redis.call("PEXPIREAT", mailbox, at) end
end

-- Under a `volatile-*` policy Redis evicts an idle actor's keys one by one. Only an actor whose files are complete has
-- an expiry, so what is left of it can go, and it is loaded again. Returns whether it went.
local function drop_if_partial()
  if redis.call("PTTL", state) < 0 then return false end
  local actor = read("base", "settled")
  if redis.call("LLEN", history) >= (tonumber(actor.settled) or 0) - (tonumber(actor.base) or 0) then return false end
  redis.call("DEL", state, history)
  return true
end
