-- Removes an idle actor before its time, to free memory. Only one whose files are complete has an expiry.
-- Atomic: an item landing between check and removal would be lost.
--
-- Returns  1 if the actor was removed, else 0
if redis.call("PTTL", state) < 0 or read("status").status ~= "idle" or redis.call("EXISTS", mailbox) == 1 then return 0 end
redis.call("DEL", state, history)
return 1
