-- Counts on fixed windows, which is most traffic and needs no arithmetic here.
--
-- ARGV[1] has one RECORD for each of KEYS: an amount, a lifetime, the total above which its request
-- is denied, whether the amount then goes back, and at a request's last key how many it has. The
-- reply is each counter's total with its amount.
-- Redis is handed only text, since some versions write a round number with an exponent.

local RECORD, RECORD_SIZE = '<dddBB', 26
local MAX_COUNT = 2 ^ 52
local call, try, read, format = redis.call, redis.pcall, struct.unpack, string.format
local keys, records, totals, denied = KEYS, ARGV[1], {}, false

for index = 1, #keys do
  local key = keys[index]
  local amount, lifetime, ceiling, _, count = read(RECORD, records, (index - 1) * RECORD_SIZE + 1)
  local total = amount == 1 and try('INCR', key) or try('INCRBY', key, format('%d', amount))
  if total == amount then
    call('PEXPIRE', key, format('%d', lifetime))
  elseif type(total) ~= 'number' then
    -- Any other error is the store's.
    local cause = total.err
    if not (cause:find('WRONGTYPE') or cause:find('not an integer') or cause:find('overflow')) then
      return total
    end
    -- Redis 7.2.4 has stored counts such as `1e+9`. Something else's value starts afresh.
    local before = tonumber(call('MGET', key)[1])
    total = amount + (before and before > 0 and math.min(before, MAX_COUNT) or 0)
    call('SET', key, format('%d', total), 'PX', format('%d', lifetime))
  elseif total > MAX_COUNT + amount then
    total = MAX_COUNT + amount
    call('SET', key, format('%d', total), 'PX', format('%d', lifetime))
  end
  totals[index] = total

  denied = denied or total > ceiling
  if denied and count > 0 then
    for own = index - count + 1, index do
      local taken, _, _, goes_back = read(RECORD, records, (own - 1) * RECORD_SIZE + 1)
      if goes_back == 1 then call('INCRBY', keys[own], format('%d', -taken)) end
    end
    denied = false
  end
end
return totals
