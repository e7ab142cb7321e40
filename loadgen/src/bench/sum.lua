-- The bank guest's sum, with the same check. KEYS: the accounts.
local balances, sum = redis.call('MGET', unpack(KEYS)), 0
for index = 1, #balances do
    local balance = balances[index]
    if not balance then return redis.error_reply('no such account') end
    sum = sum + balance
end
return sum
