-- Replaces, adds or removes a job, if it still is as the caller read it.
-- Atomic: a firing must not undo an edit or bring a removed job back, and two adds must not both take the last place.
--
-- KEYS     1 jobs (hash), 2 due times (sorted set), 3 index (sorted set), 4 unsaved ids (set), 5 restored (string)
-- ARGV     1 id, 2 the job as read ("" if absent), 3 the new job ("" removes it), 4 when it is due ("" for never),
--          5 its prefix in the index by chat, 6 the same by person, 7 the most jobs for that person (0: any number),
--          8 "save" (its record must follow), "keep" (it need not), or "restore" (it comes from its record)
-- Returns  "done"
--          "changed"       nothing was written; read it again
--          "full"          the person has too many
--          "not_restored"  Redis has lost the jobs; restore them first
local jobs, due, index, unsaved, restored = unpack(KEYS)
local id, old, new, due_at, chat, person, most, mode = unpack(ARGV)
local is_restored = redis.call("EXISTS", restored) == 1
-- A slower restore would bring back what has been removed since a faster one ended.
if mode == "restore" and is_restored then return "changed" end
if mode ~= "restore" and not is_restored then return "not_restored" end

local current = redis.call("HGET", jobs, id) or ""
if current == new then return "done" end
if current ~= old then return "changed" end
if old == "" and most ~= "0" and redis.call("ZLEXCOUNT", index, "[" .. person, "(" .. person .. "~") >= tonumber(most) then
  return "full"
end

if new == "" then
  redis.call("HDEL", jobs, id)
  redis.call("ZREM", index, chat .. id, person .. id)
else
  redis.call("HSET", jobs, id, new)
  if chat ~= "" then redis.call("ZADD", index, 0, chat .. id, 0, person .. id) end
end
if due_at == "" then redis.call("ZREM", due, id) else redis.call("ZADD", due, due_at, id) end
if mode == "save" then redis.call("SADD", unsaved, id) end
return "done"
