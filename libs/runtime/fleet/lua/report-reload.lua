-- Records what came of one process's reload.
-- Atomic: the record never stays without its expiry.
--
-- KEYS     1 the outcomes of this revision (hash)
-- ARGV     1 the process, 2 why it failed ("" if it did not), 3 seconds to keep the outcomes
-- Returns  nothing
redis.call("HSET", KEYS[1], ARGV[1], ARGV[2])
redis.call("EXPIRE", KEYS[1], ARGV[3])
