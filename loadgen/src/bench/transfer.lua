-- The bank guest's transfer, with the same checks. KEYS: from, to. ARGV: amount.
-- INCRBY itself refuses a balance that would overflow.
local amount = tonumber(ARGV[1])
if not amount or amount <= 0 then return redis.error_reply('invalid amount') end
local balances = redis.call('MGET', KEYS[1], KEYS[2])
if not balances[1] or not balances[2] then return redis.error_reply('no such account') end
if tonumber(balances[1]) < amount then return redis.error_reply('insufficient funds') end
redis.call('DECRBY', KEYS[1], ARGV[1])
redis.call('INCRBY', KEYS[2], ARGV[1])
return 1
