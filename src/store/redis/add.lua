-- Adds to fixed windows that count every request, which is most traffic and needs no decision here.
--
-- ARGV[1] has an amount and a lifetime for each of KEYS. The reply is each counter's new total.
-- Redis is handed only text, since some versions write a round number with an exponent.

local MAX_COUNT = 2 ^ 52
local call, try, read, format = redis.call, redis.pcall, struct.unpack, string.format
local keys, records, totals = KEYS, ARGV[1], {}

for index = 1, #keys do
  local key, amount, lifetime = keys[index], read('<dd', records, index * 16 - 15)
  local total = amount == 1 and try('INCR', key) or try('INCRBY', key, format('%d', amount))
  if total == amount then
    call('PEXPIRE', key, format('%d', lifetime))
  elseif type(total) ~= 'number' then
    -- Any other error is the store's.
    if not (total.err:find('WRONGTYPE') or total.err:find('not an integer')) then return total end
    -- Redis 7.2.4 has stored counts such as `1e+9`. Something else's value starts afresh.
    local before = tonumber(call('MGET', key)[1])
    total = amount + (before and before > 0 and math.min(before, MAX_COUNT) or 0)
    call('SET', key, format('%d', total), 'PX', format('%d', lifetime))
  elseif total > MAX_COUNT then
    call('SET', key, format('%d', MAX_COUNT), 'PX', format('%d', lifetime))
  end
  totals[index] = total
end
return totals
