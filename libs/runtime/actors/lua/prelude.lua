-- Shared by every script that touches an actor, and placed before it.
--
-- KEYS  1 state (hash), 2 mailbox (list), 3 history (list), 4 ids seen (sorted set, scored by time)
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
local state, mailbox, history, seen = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
-- A new actor holds nothing that needs a later format. Each commit then says which it does need.
local FIRST_FORMAT = 1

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

-- Starts the countdown to eviction, once the files hold all there is.
local function expire_if_saved(ttl_ms)
  local actor = read("status", "edits", "saved")
  if actor.status ~= "idle" or (actor.edits or "0") ~= (actor.saved or "0") then return end
  if redis.call("LLEN", mailbox) > 0 then return end
  local at = string.format("%.0f", now() + ttl_ms)
  redis.call("PEXPIREAT", state, at)
  redis.call("PEXPIREAT", history, at)
end
