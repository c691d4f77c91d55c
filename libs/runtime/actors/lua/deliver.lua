-- Appends an item to the mailbox, once, and schedules the actor if nobody is about to read it.
-- Atomic: an item landing while its reader releases the lock would otherwise never be read.
--
-- ARGV     1 item (JSON object), 2 options (JSON):
--            id        drop the item if this id was seen in the last 24 hours
--            attempt   names this try at delivering `id`, so that a redelivery hears of its refusal again
--            refuse    deliver nothing; "id" refuses any later try with this id too, and "attempt" only this try
--            create    start the actor if Redis does not hold it
--            limit     count the item against a steering queue of this size
--            answers   deliver only as the first answer to this call or approval
--            parks     do not wake an actor that has no open turn
--            queue     where an activation job would go
--            urgent    move the actor to that queue even if another has it, or a worker holds it
--            owner     the sender's channel; with `guest`, it must be the session's
-- Returns  { outcome, epoch, queue, holder }, the outcome being one of
--          "delivered"
--          "duplicate"    nothing changed
--          "refused"      the queue is full or `refuse` was set; the sender must be told
--          "not_awaited"  already answered, or never asked
--          "forbidden"    the session belongs to another channel
--          "unknown"      no such actor
local QUIET_MS = 1000
local MAX_SEEN = 100000
-- A refusal is needed until its message is acknowledged, and ingress works on at most 256 at once. Each takes two.
local MAX_REFUSED = 1024
local item, options = ARGV[1], cjson.decode(ARGV[2])
local actor = read("status", "epoch", "queue", "holder", "busy", "queued", "awaiting", "owner", "outbox", "fence", "wrote")
if actor.status == "idle" and drop_if_partial() then actor = { owner = actor.owner } end
if not actor.status and not options.create then return outcome("unknown", actor) end

local function remember(set, most, id)
  local time = now()
  redis.call("ZADD", set, time, id)
  redis.call("ZREMRANGEBYSCORE", set, 0, time - DAY_MS)
  redis.call("ZREMRANGEBYRANK", set, 0, -most - 1)
  redis.call("PEXPIRE", set, DAY_MS)
end

local function remembers(set, id)
  return (tonumber(redis.call("ZSCORE", set, id)) or 0) > now() - DAY_MS
end

local attempt = options.id and options.id .. "!" .. (options.attempt or "")
if options.id then
  if remembers(refused, attempt) then return outcome("refused", actor) end
  if remembers(seen, options.id) or remembers(refused, options.id) then
    -- Krill 0.1.0 keeps its refusals among the accepted ids.
    return outcome(remembers(seen, attempt) and "refused" or "duplicate", actor)
  end
end
if options.answers and actor.awaiting ~= options.answers then return outcome("not_awaited", actor) end
if options.guest and actor.owner and actor.owner ~= options.owner then return outcome("forbidden", actor) end

local busy = actor.busy == "1"
local parked = options.parks and not busy
-- Until its turn opens, the current message is in the mailbox too, and does not count.
local current = (busy or (parked and actor.status ~= "scheduled")) and 0 or 1
local full = options.limit and (tonumber(actor.queued) or 0) >= options.limit + current
if full or options.refuse then
  if attempt then remember(refused, MAX_REFUSED, attempt) end
  if attempt and options.refuse ~= "attempt" then remember(refused, MAX_REFUSED, options.id) end
  return outcome("refused", actor)
end
if options.id then remember(seen, MAX_SEEN, options.id) end

if (actor.status or "idle") == "idle" then
  -- Eviction may have taken the parked items and left their count, or the other way round.
  local items = redis.call("LLEN", mailbox)
  if items > 0 then redis.call("PERSIST", mailbox) end
  if items ~= (tonumber(actor.queued) or 0) and (items == 0 or not actor.status) then
    redis.call("HSET", state, "queued", items)
  end
end
redis.call("RPUSH", mailbox, busy and '{"duringTurn":true,' .. string.sub(item, 2) or item)
if options.limit then redis.call("HINCRBY", state, "queued", 1) end
if options.answers then redis.call("HDEL", state, "awaiting") end
if options.owner and actor.owner ~= options.owner then redis.call("HSET", state, "owner", options.owner) end
if not actor.status then
  actor.status = "idle"
  redis.call("HSET", state, "format", FIRST_FORMAT, "status", "idle", "born", raise())
  redis.call("DEL", history)
elseif actor.status == "idle" then
  redis.call("PERSIST", state)
  redis.call("PERSIST", history)
end

if options.urgent then
  -- A holder that may be publishing would have its message published twice, and one from the urgent queue is about to
  -- read this item too. If either does not, take-over.lua follows.
  local publishing = actor.status == "running" and string.find(actor.outbox or "", '"kind":"publish"', 1, true)
  local hurrying = actor.queue == options.queue and (actor.status == "scheduled" or actor.status == "running")
  if not publishing and not hurrying then schedule(actor, options.queue) end
elseif not parked and (actor.status == "idle" or actor.status == "waiting") then
  schedule(actor, options.queue)
elseif actor.status == "idle" then
  expire_if_saved(0)
end

-- A failover may have lost the job of a running actor. Adding one that exists does nothing.
if actor.status == "running" and (options.limit or options.urgent) then
  local quiet = now() - math.max(tonumber(actor.fence), tonumber(actor.wrote) or 0) > QUIET_MS
  if quiet then return { "delivered", actor.epoch, actor.queue, actor.holder } end
end
return outcome("delivered", actor)
