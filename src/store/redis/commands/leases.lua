-- The leases of one counter, as store/lease.rs keeps them in memory. script.rs puts this text in
-- front of charge.lua, which calls `lease_set`.
--
-- They are a sorted set. A member is a lease's stored form, and its score is when it expires. A
-- reservation that has expired stays for a while with the score -1, since its real cost may still come.

-- It takes the key, the verb, the most leases that may be open, the time, and the lease or false.
-- It returns `over`, `used` and `reset` as an algorithm does, and how many expired leases it swept.
local function lease_set(key, verb, capacity, now, lease)
  local TAKE, CHECK, END = 1, 2, 7
  local KEEP, MAX_EXPIRED, MAX_SWEPT, RETRY = 3600000, 1000, '100', 1000
  -- These are a lease's version, when it was taken, its amount and its timeout.
  local LEASE = '>BI6I4I4'
  local call, format = redis.call, string.format
  local now_text = format('%d', now)

  local open = redis.pcall('ZCOUNT', key, '(' .. now_text, '+inf')
  if type(open) ~= 'number' then
    -- Only an error about the key's value is handled here. Any other is the store's.
    if not open.err:find('WRONGTYPE') then error(open) end
    call('UNLINK', key)
    open = 0
  end

  if verb == CHECK or not (lease or verb == END) then return open >= capacity, open, RETRY, 0 end

  if verb ~= TAKE then
    lease = lease or call('ZRANGEBYSCORE', key, '(' .. now_text, '+inf', 'LIMIT', '0', '1')[1]
    -- A script that has written may go on writing to a full Redis, so nothing is removed in vain.
    local expires = lease and call('ZSCORE', key, lease)
    if expires then call('ZREM', key, lease) end
    if verb ~= END then
      return false, (expires and tonumber(expires) > now) and open - 1 or open, RETRY, 0
    end
    if not expires then return true, 0, 0, 0 end
    local _, taken_at, amount = struct.unpack(LEASE, lease)
    return false, amount, math.max(now - taken_at, 0), 0
  end

  local due = call('ZRANGEBYSCORE', key, '0', now_text, 'LIMIT', '0', MAX_SWEPT)
  for _, expired in ipairs(due) do
    if #expired == #lease and select(3, struct.unpack(LEASE, expired)) > 0 then
      call('ZADD', key, '-1', expired)
    else
      call('ZREM', key, expired)
    end
  end
  if #due > 0 then
    local excess = call('ZCOUNT', key, '-1', '-1') - MAX_EXPIRED
    if excess > 0 then call('ZREMRANGEBYRANK', key, '0', format('%d', excess - 1)) end
  end
  if open >= capacity then return true, open, RETRY, #due end

  local _, taken_at, _, timeout = struct.unpack(LEASE, lease)
  call('ZADD', key, format('%d', taken_at + timeout), lease)
  -- A reload may have shortened the timeout, and the older leases must still last.
  if open == 0 or call('PTTL', key) < timeout + KEEP / 2 then
    call('PEXPIRE', key, format('%d', timeout + KEEP))
  end
  return false, open + 1, RETRY, #due
end

