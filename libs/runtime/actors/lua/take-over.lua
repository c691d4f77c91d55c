-- Takes an actor from a holder that has left an urgent item unread.
-- Atomic: a holder that has just read the item keeps the actor.
--
-- ARGV     1 the urgent queue, 2... the kinds of item that are urgent
-- Returns  { "checked", epoch, queue, holder }
local actor = read("status", "epoch", "queue", "holder")
if actor.status ~= "running" then return outcome("checked", actor) end
for _, item in ipairs(redis.call("LRANGE", mailbox, 0, -1)) do
  for i = 2, #ARGV do
    if string.find(string.sub(item, 1, 64), '"kind":"' .. ARGV[i] .. '"', 1, true) then
      schedule(actor, ARGV[1])
      return outcome("checked", actor)
    end
  end
end
return outcome("checked", actor)
