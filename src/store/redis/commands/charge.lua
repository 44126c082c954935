-- Settles a batch of requests, in order, as one atomic step.
--
-- ARGV[1] has one CHARGE record for each charge. `step` below names its fields, and script.rs writes
-- them. The reply has one OUTCOME record for each charge: its flags, how many leases had expired, what
-- is used, and the reset time. ARGV[2] has the lease of each charge that has one.
-- Every counter is read once and written at most once, however many requests of the batch touch it.
--
-- The arithmetic is that of store/algorithms.rs. Its usual paths avoid `math`, whose calls cost more
-- than the sums. All times are in milliseconds.
--
-- Redis is handed only text, since some versions write a round number with an exponent.

local CHARGE, CHARGE_SIZE, OUTCOME = '<BBBBHdddddd', 54, '<BBdd'
local ADD, TAKE, CHECK, REFUND, UNDO, SET, RESERVE, RELEASE = 0, 1, 2, 3, 4, 5, 6, 8
local MAY_REPAIR, HAS_LEASE, LEASE_SIZE = 1, 2, 23
-- Each role from FIRST_GROUP on is one quota group of its request.
local ENFORCE, FIRST_GROUP = 0, 2
local OVER, WAS_AHEAD = 1, 2
local MAX_COUNT, MAX_HITS, MAX_WAIT, MAX_AHEAD = 2 ^ 52, 2 ^ 32 - 1, 3153600000000, 10000
-- A counter outlives its use by this much, for requests that are still on their way.
local GRACE = 2000

local pack, decode, sub, format = struct.pack, struct.unpack, string.sub, string.format
local min, max = math.min, math.max
-- `KEEPTTL` came in Redis 6, with this function.
local CAN_KEEP_LIFETIME = redis.setresp ~= nil

-- Where a script may not read the clock, a call is taken to be this late at most.
local MAX_DELAY = 120000

-- Tells why a stored time is far ahead of a call's own. Either a wrong clock wrote it, or the call
-- was delayed on its way here and newer ones have passed it. Only Redis's own clock can say which.
local present
local function is_from_wrong_clock(time, now)
  present = present or redis.pcall('TIME')
  return time > (present[1] and present[1] * 1000 or now + MAX_DELAY) + MAX_AHEAD
end

-- Each algorithm is a function, and is listed in `algorithms` below. It takes
--   value       the stored counter, or false if there is none
--   verb, cost  what to do, and with how much
--   capacity    how much may be in use at once
--   rate        how much the limit allows in each period
--   span        the period, or the time left in a fixed window
--   now
--   may_repair  whether timestamps that a wrong clock put in the future are corrected
--   lease       the charge's lease, if it has one
-- and returns
--   over, used, reset  the outcome
--   value              the new counter, or false if it has not changed
--   lifetime           how long the new value lives, or false to keep the key's lifetime
--   is_ahead           whether the counter's timestamps were in the future

-- A fixed window's value is its count.
local function fixed_window(value, verb, cost, capacity, _, span)
  local before = tonumber(value)
  before = before and before > 0 and min(before, MAX_COUNT) or 0
  local over, used = verb < REFUND and before + cost > capacity, before
  if verb == ADD or (verb == TAKE and not over) then
    used = before + cost
    if used > MAX_COUNT then used = MAX_COUNT end
  elseif verb == SET then
    return false, cost, span, format('%d', cost), span
  elseif verb >= REFUND then
    used = max(before - cost, 0)
  end
  return over, used, span, used ~= before and format('%d', used), span
end

-- A sliding window's value is its total, and then a SLOT for each twentieth of the period that has
-- hits, oldest first. A slot holds its number since the epoch, and its hits.
local TOTAL, SLOT, SLOT_SIZE = '<I4', '<dI4', 12

-- Adds hits to the current slot, or to a later one if this request was overtaken.
local function with_hits(slots, current, cost)
  local number, hits = -1, 0
  if slots ~= '' then number, hits = decode(SLOT, slots, #slots - SLOT_SIZE + 1) end
  if number < current then return slots .. pack(SLOT, current, cost) end
  return sub(slots, 1, -SLOT_SIZE - 1) .. pack(SLOT, number, hits + cost)
end

local function without_oldest(slots, excess)
  while excess > 0 and slots ~= '' do
    local number, hits = decode(SLOT, slots)
    slots = (hits > excess and pack(SLOT, number, hits - excess) or '') .. sub(slots, SLOT_SIZE + 1)
    excess = excess - hits
  end
  return slots
end

-- Takes hits off the earliest slot that they can be in, so that no later hit leaves too soon.
local function released(slots, used, taken_in, cost)
  for offset = 1, #slots, SLOT_SIZE do
    local number, hits = decode(SLOT, slots, offset)
    if number >= taken_in then
      local refund = min(hits, cost)
      local rest = hits > refund and pack(SLOT, number, hits - refund) or ''
      return sub(slots, 1, offset - 1) .. rest .. sub(slots, offset + SLOT_SIZE), used - refund
    end
  end
  return slots, used
end

-- Moves hits that a wrong clock put in the future to the current slot.
local function with_clock_repaired(slots, current)
  for offset = 1, #slots, SLOT_SIZE do
    if decode(SLOT, slots, offset) > current then
      local sum = 0
      for later = offset, #slots, SLOT_SIZE do sum = sum + select(2, decode(SLOT, slots, later)) end
      return with_hits(sub(slots, 1, offset - 1), current, sum)
    end
  end
end

local function sliding_window(value, verb, cost, capacity, _, span, now, may_repair, lease)
  local width = span / 20
  local current = (now - now % width) / width
  local before, slots, newest, is_ahead = 0, '', current, false
  if value and #value % SLOT_SIZE == 4 then
    -- This shortcut makes few strings in the usual case: no slot has left the window, and the hit
    -- joins the newest slot, for which the key already lives long enough.
    if verb == TAKE and #value > 4 then
      local total, oldest = decode('<I4d', value)
      local last, hits = decode(SLOT, value, #value - SLOT_SIZE + 1)
      if oldest + 20 >= current and last == current and total + cost <= capacity then
        value = pack('<I4c0dI4', total + cost, sub(value, 5, -SLOT_SIZE - 1), last, hits + cost)
        local lifetime = not CAN_KEEP_LIFETIME and span + width
        return false, total + cost, (oldest + 21) * width - now, value, lifetime
      end
    end
    local offset = 5
    before = decode(TOTAL, value)
    while offset < #value do
      local number, hits = decode(SLOT, value, offset)
      if number + 20 >= current then break end
      before, offset = before - hits, offset + SLOT_SIZE
    end
    slots = sub(value, offset)
    if slots ~= '' then newest = decode(SLOT, slots, #slots - SLOT_SIZE + 1) end
    is_ahead = newest * width > now + MAX_AHEAD and is_from_wrong_clock(newest * width, now)
    if is_ahead and may_repair then slots = with_clock_repaired(slots, current) end
  end

  local over, used = verb < REFUND and before + cost > capacity, before
  if verb == ADD or (verb == TAKE and not over) then
    local hits = min(cost, MAX_HITS)
    used = min(before + hits, MAX_HITS)
    slots = with_hits(without_oldest(slots, before + hits - used), current, hits)
  elseif verb == REFUND then
    while slots ~= '' and before - used < cost do
      local number, hits = decode(SLOT, slots, #slots - SLOT_SIZE + 1)
      local refund = min(hits, cost - (before - used))
      slots = sub(slots, 1, -SLOT_SIZE - 1) .. (hits > refund and pack(SLOT, number, hits - refund) or '')
      used = used - refund
    end
  elseif verb == UNDO and newest <= current + 20 then
    -- An undo that is a whole period late does nothing, since its hit has left.
    slots, used = released(slots, used, current, cost)
  elseif verb == RELEASE then
    local taken_at = decode('>I6', lease, 2)
    local taken_in = (taken_at - taken_at % width) / width
    if taken_in + 20 >= current then slots, used = released(slots, used, taken_in, cost) end
  end

  local wanted = verb == ADD and min(cost, capacity) or cost
  local reset, excess = over and span or 0, over and used + wanted - capacity or 1
  for offset = 1, #slots, SLOT_SIZE do
    local number, hits = decode(SLOT, slots, offset)
    excess = excess - hits
    if excess <= 0 then
      reset = (number + 21) * width - now
      break
    end
  end
  local changed = (is_ahead and may_repair) or verb == ADD or used ~= before
  return over, used, reset, changed and pack(TOTAL, used) .. slots, span + width, is_ahead
end

-- A bucket's value is its debt, in tokens times the period's milliseconds, and when it last changed.
local BUCKET = '<dd'

-- Here and below, `x + -x % n` rounds up to a multiple of n.
local function time_to_refill(debt, rate, span)
  if rate == 0 then return span end
  local wait = debt / rate
  return wait < MAX_WAIT and wait + -wait % 1 or MAX_WAIT
end

local function token_bucket(value, verb, cost, capacity, rate, span, now, may_repair)
  local before, updated, is_ahead = 0, now, false
  if value and #value == 16 then
    before, updated = decode(BUCKET, value)
    is_ahead = updated > now + MAX_AHEAD and is_from_wrong_clock(updated, now)
    if is_ahead and may_repair then updated = now end
    if now > updated then before, updated = before - (now - updated) * rate, now end
    if before < 0 then before = 0 end
  end

  local price, max_debt = cost * span, capacity * span
  local over, debt = verb < REFUND and before + price > max_debt, before
  if verb == ADD or (verb == TAKE and not over) then
    debt = before + price
    if debt > MAX_COUNT * span then debt = MAX_COUNT * span end
  elseif verb == REFUND then
    debt = max(before - price, 0)
  elseif verb == UNDO then
    -- What has refilled since the take may be this very debt, and must not come back twice.
    debt = max(before - max(price - (updated - now) * rate, 0), 0)
  end

  local until_full = time_to_refill(debt, rate, span)
  local reset = until_full
  if over then
    local wanted = verb == ADD and min(price, max_debt) or price
    reset = wanted > max_debt and span or time_to_refill(debt + wanted - max_debt, rate, span)
  end
  -- The key lives for a period at least, since a reload may slow the refill.
  local lifetime = updated - now + (debt > 0 and (until_full > span and until_full or span) or 0)
  local changed = (is_ahead and may_repair) or debt ~= before
  local used = debt / span
  return over, used + -used % 1, reset, changed and pack(BUCKET, debt, updated), lifetime, is_ahead
end

-- The order is that of Rust's `Algorithm`. Its last is a set of leases, which is no string value.
local algorithms = { [0] = fixed_window, sliding_window, token_bucket }
local keys, records, call = KEYS, ARGV[1], redis.call
-- A call without records only puts this script in Redis's cache.
if records == '' then return '' end
local lifetimes, outcomes, were_ahead = {}, {}, {}
-- These have an item only for each charge that has a lease.
local leases, swept, next_lease = {}, {}, 1

-- The keys are read in pieces, because Lua's stack bounds how many arguments a call takes.
local values = call('MGET', unpack(keys, 1, min(1000, #keys)))
for from = 1001, #keys, 1000 do
  local stored = call('MGET', unpack(keys, from, min(from + 999, #keys)))
  for i = 1, #stored do values[from + i - 1] = stored[i] end
end

-- Runs the charge at this index. `other_verb`, if it is given, replaces the verb in the record.
local function step(index, other_verb)
  local algorithm, verb, is_last, flags, role, cost, capacity, rate, span, now, key_index =
    decode(CHARGE, records, (index - 1) * CHARGE_SIZE + 1)
  local apply, may_repair, lease = algorithms[algorithm], flags % 2 == MAY_REPAIR, false
  if flags >= HAS_LEASE then
    if not other_verb then
      leases[index], next_lease = sub(ARGV[2], next_lease, next_lease + LEASE_SIZE - 1), next_lease + LEASE_SIZE
    end
    lease = leases[index]
  end
  verb = other_verb or verb

  local over, used, reset, value, lifetime, is_ahead, expired
  if not apply then
    over, used, reset, expired = lease_set(keys[key_index], verb, capacity, now, lease)
    swept[index] = swept[index] or expired
  elseif verb == RESERVE then
    over, used, reset, value, lifetime, is_ahead = apply(values[key_index], CHECK, 1, capacity, rate, span, now, may_repair)
    if not over then
      used, reset, value, lifetime = select(2, apply(values[key_index], ADD, cost, capacity, rate, span, now, may_repair))
    end
  else
    over, used, reset, value, lifetime, is_ahead = apply(values[key_index], verb, cost, capacity, rate, span, now, may_repair, lease)
  end
  if is_ahead then were_ahead[key_index] = WAS_AHEAD end
  if value then values[key_index], lifetimes[key_index] = value, lifetime or lifetimes[key_index] or false end
  outcomes[index] = pack(OUTCOME, (over and OVER or 0) + (were_ahead[key_index] or 0), swept[index] or 0, used, reset)
  return over, verb, role, is_last == 1
end

local taken, takes, denied = {}, 0, false
-- `groups` says of each quota group of the current request whether it is over. Most requests have none.
local groups, groups_not_over = nil, 0
for index = 1, #records / CHARGE_SIZE do
  local over, verb, role, is_last = step(index)
  if (verb == TAKE or verb == RESERVE) and not over then
    takes = takes + 1
    taken[takes] = index
  end
  if role == ENFORCE then
    denied = denied or over
  elseif role >= FIRST_GROUP then
    groups = groups or {}
    if groups[role] == nil then groups[role], groups_not_over = false, groups_not_over + 1 end
    if over and not groups[role] then groups[role], groups_not_over = true, groups_not_over - 1 end
  end
  if is_last then
    if denied or (groups and groups_not_over == 0) then
      for i = 1, takes do step(taken[i], REFUND) end
    end
    takes, denied, groups, groups_not_over = 0, false, nil, 0
  end
end

-- Lifetimes are whole seconds, so that most keys share a few texts, which are slow to make.
local lifetime_texts = {}
for key_index = 1, #keys do
  local lifetime = lifetimes[key_index]
  if lifetime then
    lifetime = lifetime + -lifetime % 1000 + GRACE
    lifetime_texts[lifetime] = lifetime_texts[lifetime] or format('%d', lifetime)
    call('SET', keys[key_index], values[key_index], 'PX', lifetime_texts[lifetime])
  elseif lifetime == false then
    call('SET', keys[key_index], values[key_index], 'KEEPTTL')
  end
end
return table.concat(outcomes)
