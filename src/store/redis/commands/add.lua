-- Counts on fixed windows, which is most traffic and needs no arithmetic here.
--
-- ARGV[1] has one RECORD for each of KEYS, with these fields:
--   amount        what to add
--   lifetime      the milliseconds for which a new key lives
--   ceiling       the total above which the request is denied
--   gives_back    1 if the amount is taken off again when the request is denied
--   request_size  at a request's last key, how many keys it has, and otherwise 0
-- The reply is each counter's total, with its amount included.
--
-- Redis is handed only text, since some versions write a round number with an exponent.

local RECORD, RECORD_SIZE = '<dddBB', 26
local MAX_COUNT = 2 ^ 52
local call, try_call, decode, format = redis.call, redis.pcall, struct.unpack, string.format
local keys, records, totals, denied = KEYS, ARGV[1], {}, false

for index = 1, #records / RECORD_SIZE do
  local key = keys[index]
  local amount, lifetime, ceiling, _, request_size = decode(RECORD, records, (index - 1) * RECORD_SIZE + 1)
  local total = amount == 1 and try_call('INCR', key) or try_call('INCRBY', key, format('%d', amount))
  if total == amount then
    call('PEXPIRE', key, format('%d', lifetime))
  elseif type(total) ~= 'number' then
    -- Only an error about the key's value is handled here. Any other is the store's.
    local cause = total.err
    if not (cause:find('WRONGTYPE') or cause:find('not an integer') or cause:find('overflow')) then
      return total
    end
    -- Redis 7.2.4 has stored counts such as `1e+9`. A value that is no number starts afresh.
    local before = tonumber(call('MGET', key)[1])
    total = amount + (before and before > 0 and math.min(before, MAX_COUNT) or 0)
    call('SET', key, format('%d', total), 'PX', format('%d', lifetime))
  elseif total > MAX_COUNT + amount then
    total = MAX_COUNT + amount
    call('SET', key, format('%d', total), 'PX', format('%d', lifetime))
  end
  totals[index] = total

  denied = denied or total > ceiling
  if denied and request_size > 0 then
    for member = index - request_size + 1, index do
      local taken, _, _, gives_back = decode(RECORD, records, (member - 1) * RECORD_SIZE + 1)
      if gives_back == 1 then call('INCRBY', keys[member], format('%d', -taken)) end
    end
    denied = false
  end
end
return totals
