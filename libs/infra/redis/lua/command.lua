-- Runs one command on one key. As a script, it is let through while Redis is full.
--
-- KEYS     1 the key
-- ARGV     1 the command, 2... its arguments after the key
-- Returns  what the command does
return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))
