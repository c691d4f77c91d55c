-- Appends an item to the mailbox, once, and schedules the actor if nobody is about to read it.
-- Atomic: an item landing while its reader releases the lock would otherwise never be read.
--
-- ARGV     1 item (JSON object), 2 options (JSON):
--            id        drop the item if this id was seen in the last 24 hours
--            attempt   names this try at delivering `id`, so that a redelivery hears of its refusal again
--            refuse    record the id as refused; deliver nothing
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
local DAY_MS = 24 * 60 * 60 * 1000
local QUIET_MS = 1000
local item, options = ARGV[1], cjson.decode(ARGV[2])
local actor = read("status", "epoch", "queue", "holder", "busy", "queued", "awaiting", "owner", "outbox", "fence", "wrote")
if not actor.status and not options.create then return outcome("unknown", actor) end

local function remember(id)
  local time = now()
  redis.call("ZADD", seen, time, id)
  redis.call("ZREMRANGEBYSCORE", seen, 0, time - DAY_MS)
  redis.call("PEXPIRE", seen, DAY_MS)
end

local refusal = options.id and options.id .. "!" .. (options.attempt or "")
if options.id then
  local seen_at = redis.call("ZSCORE", seen, options.id)
  if seen_at and tonumber(seen_at) > now() - DAY_MS then
    return outcome(redis.call("ZSCORE", seen, refusal) and "refused" or "duplicate", actor)
  end
end
if options.answers and actor.awaiting ~= options.answers then return outcome("not_awaited", actor) end
if options.guest and actor.owner and actor.owner ~= options.owner then return outcome("forbidden", actor) end

local busy = actor.busy == "1"
local parked = options.parks and not busy
-- Until its turn opens, the current message is in the mailbox too, and does not count.
local current = (busy or (parked and actor.status ~= "scheduled")) and 0 or 1
local full = options.limit and (tonumber(actor.queued) or 0) >= options.limit + current
if options.id then remember(options.id) end
if full or options.refuse then
  if refusal then remember(refusal) end
  return outcome("refused", actor)
end

redis.call("RPUSH", mailbox, busy and '{"duringTurn":true,' .. string.sub(item, 2) or item)
if options.limit then redis.call("HINCRBY", state, "queued", 1) end
if options.answers then redis.call("HDEL", state, "awaiting") end
if options.owner and actor.owner ~= options.owner then redis.call("HSET", state, "owner", options.owner) end
if not actor.status then
  actor.status = "idle"
  redis.call("HSET", state, "format", FIRST_FORMAT, "status", "idle", "born", raise())
elseif actor.status == "idle" then
  redis.call("PERSIST", state)
  redis.call("PERSIST", history)
end

if options.urgent then
  -- A holder with an outbox may be publishing it; taking over now would publish it twice.
  local publishing = actor.status == "running" and (actor.outbox or "") ~= ""
  if not publishing then schedule(actor, options.queue) end
elseif not parked and (actor.status == "idle" or actor.status == "waiting") then
  schedule(actor, options.queue)
end

-- A failover may have lost the job of a running actor. Adding one that exists does nothing.
if actor.status == "running" and (options.limit or options.urgent) then
  local quiet = now() - math.max(tonumber(actor.fence), tonumber(actor.wrote) or 0) > QUIET_MS
  if quiet then return { "delivered", actor.epoch, actor.queue, actor.holder } end
end
return outcome("delivered", actor)
