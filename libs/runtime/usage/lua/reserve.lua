-- Sets money aside for one model call under every cap that applies.
-- Atomic: two calls must not both take the last cent.
--
-- KEYS     1 the day's spending (hash, by scope), 2... the reservations of each capped scope (hashes, by call)
-- ARGV     1 call, 2 holder, 3 the amount wanted, 4 enough to be content with while others hold the rest,
--          5 the least that is of use, then for each scope its name and its cap. Amounts are billionths of a dollar.
-- Returns  { "granted", amount }
--          { "held", holders }     other calls hold the rest; ask again
--          { "spent", position }   the cap of that scope is used up
local call, holder = ARGV[1], ARGV[2]
local wanted, enough, least = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local free, holders = math.huge, {}
for i = 2, #KEYS do
  local left = tonumber(ARGV[2 * i + 3]) - (tonumber(redis.call("HGET", KEYS[1], ARGV[2 * i + 2])) or 0)
  if left < least then return { "spent", i - 2 } end
  wanted = math.min(wanted, left)

  local held = redis.call("HGETALL", KEYS[i])
  for at = 1, #held, 2 do
    local amount, other = string.match(held[at + 1], "(%d+) (.*)")
    if held[at] ~= call then
      left = left - amount
      holders[other] = true
    end
  end
  free = math.min(free, left)
end

if free < math.min(wanted, enough) then
  local names = {}
  for name in pairs(holders) do names[#names + 1] = name end
  return { "held", names }
end
local amount = string.format("%.0f", math.min(wanted, free))
for i = 2, #KEYS do
  redis.call("HSET", KEYS[i], call, amount .. " " .. holder)
  redis.call("EXPIRE", KEYS[i], 2 * 86400)
end
return { "granted", amount }
