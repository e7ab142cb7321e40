-- The bank guest's balance, with the same check. KEYS: the account.
return redis.call('GET', KEYS[1]) or redis.error_reply('no such account')
