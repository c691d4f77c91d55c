-- Takes, renews or gives up a lease. Stands alone: its one key is not an actor's.
-- Atomic: a holder whose lease ran out must not renew or delete its successor's.
--
-- KEYS     1 lease (string)
-- ARGV     1 holder, 2 length in ms; 0 gives it up
-- Returns  1 if the caller holds the lease now, else 0
local current = redis.call("GET", KEYS[1])
if current and current ~= ARGV[1] then return 0 end
if ARGV[2] == "0" then
  redis.call("DEL", KEYS[1])
  return 0
end
redis.call("SET", KEYS[1], ARGV[1], "PX", ARGV[2])
return 1
