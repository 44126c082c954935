-- Settles a batch of requests, in order, as one atomic step.
--
-- ARGV[1] has one CHARGE record for each charge, which ends with its counter's place in KEYS. The
-- reply is one OUTCOME record for each. Every counter is read once and written at most once, however
-- many requests of the batch touch it. The arithmetic is that of memory/counter.rs; its usual paths
-- avoid `math`, whose calls cost more than the sums.
-- Redis is handed only text, since some versions write a round number with an exponent.

local CHARGE, CHARGE_SIZE, OUTCOME = '<BBBBHdddddd', 54, '<Bdd'
local ADD, TAKE, REFUND, UNDO, SET = 0, 1, 3, 4, 5
-- Each role from FIRST_GROUP on is one quota group of its request.
local ENFORCE, FIRST_GROUP = 0, 2
local OVER, WAS_AHEAD = 1, 2
local MAX_COUNT, MAX_HITS, MAX_WAIT, MAX_AHEAD = 2 ^ 52, 2 ^ 32 - 1, 3153600000000, 10000
-- A counter outlives its use by this much, for requests that are still on their way.
local GRACE = 2000

local pack, read, sub, format = struct.pack, struct.unpack, string.sub, string.format
local min, max = math.min, math.max
-- `KEEPTTL` came in Redis 6, with this function.
local CAN_KEEP_LIFETIME = redis.setresp ~= nil

-- Each algorithm returns: over, used, reset, and if it changed the counter, its value and its
-- lifetime, or false for the one that it has. Last comes whether the counter was in the future, from
-- where `may_mend` brings it back.

-- The value is the count. `span` is the time left in the window.
local function fixed(value, verb, cost, capacity, _, span)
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

-- The value is the total, then a SLOT for each twentieth of the period with hits, oldest first.
local TOTAL, SLOT, SLOT_SIZE = '<I4', '<dI4', 12

-- Adds hits to the current slot, or to a later one if this request was overtaken.
local function with_hits(slots, current, cost)
  local number, hits = -1, 0
  if slots ~= '' then number, hits = read(SLOT, slots, #slots - SLOT_SIZE + 1) end
  if number < current then return slots .. pack(SLOT, current, cost) end
  return sub(slots, 1, -SLOT_SIZE - 1) .. pack(SLOT, number, hits + cost)
end

local function without_oldest(slots, excess)
  while excess > 0 and slots ~= '' do
    local number, hits = read(SLOT, slots)
    slots = (hits > excess and pack(SLOT, number, hits - excess) or '') .. sub(slots, SLOT_SIZE + 1)
    excess = excess - hits
  end
  return slots
end

-- Brings hits that a wrong clock put in the future back to the current slot.
local function brought_back(slots, current)
  for at = 1, #slots, SLOT_SIZE do
    if read(SLOT, slots, at) > current then
      local sum = 0
      for later = at, #slots, SLOT_SIZE do sum = sum + select(2, read(SLOT, slots, later)) end
      return with_hits(sub(slots, 1, at - 1), current, sum)
    end
  end
end

local function sliding(value, verb, cost, capacity, _, span, now, may_mend)
  local width = span / 20
  local current = (now - now % width) / width
  local before, slots, ahead = 0, '', false
  if value and #value % SLOT_SIZE == 4 then
    -- The usual case, with few strings made: nothing has left, and the hit joins the newest slot,
    -- for which the key already lives long enough.
    if verb == TAKE and #value > 4 then
      local total, oldest = read('<I4d', value)
      local newest, hits = read(SLOT, value, #value - SLOT_SIZE + 1)
      if oldest + 20 >= current and newest == current and total + cost <= capacity then
        value = pack('<I4c0dI4', total + cost, sub(value, 5, -SLOT_SIZE - 1), newest, hits + cost)
        local lifetime = not CAN_KEEP_LIFETIME and span + width
        return false, total + cost, (oldest + 21) * width - now, value, lifetime
      end
    end
    local at = 5
    before = read(TOTAL, value)
    while at < #value do
      local number, hits = read(SLOT, value, at)
      if number + 20 >= current then break end
      before, at = before - hits, at + SLOT_SIZE
    end
    slots = sub(value, at)
    ahead = slots ~= '' and read(SLOT, slots, #slots - SLOT_SIZE + 1) * width > now + MAX_AHEAD
    if ahead and may_mend then slots = brought_back(slots, current) end
  end

  local over, used = verb < REFUND and before + cost > capacity, before
  if verb == ADD or (verb == TAKE and not over) then
    local hits = min(cost, MAX_HITS)
    used = min(before + hits, MAX_HITS)
    slots = with_hits(without_oldest(slots, before + hits - used), current, hits)
  elseif verb == REFUND then
    while slots ~= '' and before - used < cost do
      local number, hits = read(SLOT, slots, #slots - SLOT_SIZE + 1)
      local back = min(hits, cost - (before - used))
      slots = sub(slots, 1, -SLOT_SIZE - 1) .. (hits > back and pack(SLOT, number, hits - back) or '')
      used = used - back
    end
  elseif verb == UNDO then
    -- From the earliest slot that the hit can be in, so that no later hit leaves too soon.
    for at = 1, #slots, SLOT_SIZE do
      local number, hits = read(SLOT, slots, at)
      if number >= current then
        local back = min(hits, cost)
        local rest = hits > back and pack(SLOT, number, hits - back) or ''
        slots, used = sub(slots, 1, at - 1) .. rest .. sub(slots, at + SLOT_SIZE), used - back
        break
      end
    end
  end

  local wanted = verb == ADD and min(cost, capacity) or cost
  local reset, excess = over and span or 0, over and used + wanted - capacity or 1
  for at = 1, #slots, SLOT_SIZE do
    local number, hits = read(SLOT, slots, at)
    excess = excess - hits
    if excess <= 0 then
      reset = (number + 21) * width - now
      break
    end
  end
  local changed = (ahead and may_mend) or verb == ADD or used ~= before
  return over, used, reset, changed and pack(TOTAL, used) .. slots, span + width, ahead
end

-- The value is the debt, in tokens times the period's milliseconds, and when it was last changed.
local BUCKET = '<dd'

-- Here and below, `x + -x % n` rounds up to a multiple of n.
local function time_to_refill(debt, rate, span)
  if rate == 0 then return span end
  local wait = debt / rate
  return wait < MAX_WAIT and wait + -wait % 1 or MAX_WAIT
end

local function bucket(value, verb, cost, capacity, rate, span, now, may_mend)
  local before, at, ahead = 0, now, false
  if value and #value == 16 then
    before, at = read(BUCKET, value)
    ahead = at > now + MAX_AHEAD
    if ahead and may_mend then at = now end
    if now > at then before, at = before - (now - at) * rate, now end
    if before < 0 then before = 0 end
  end

  local price, room = cost * span, capacity * span
  local over, debt = verb < REFUND and before + price > room, before
  if verb == ADD or (verb == TAKE and not over) then
    debt = before + price
    if debt > MAX_COUNT * span then debt = MAX_COUNT * span end
  elseif verb == REFUND then
    debt = max(before - price, 0)
  elseif verb == UNDO then
    -- What has refilled since the take may be this very debt, and must not come back twice.
    debt = max(before - max(price - (at - now) * rate, 0), 0)
  end

  local until_full = time_to_refill(debt, rate, span)
  local reset = until_full
  if over then
    local wanted = verb == ADD and min(price, room) or price
    reset = wanted > room and span or time_to_refill(debt + wanted - room, rate, span)
  end
  -- A period at least, since a reload may slow the refill.
  local lifetime = at - now + (debt > 0 and (until_full > span and until_full or span) or 0)
  local changed = (ahead and may_mend) or debt ~= before
  local used = debt / span
  return over, used + -used % 1, reset, changed and pack(BUCKET, debt, at), lifetime, ahead
end

local algorithms = { [0] = fixed, sliding, bucket }
local keys, records, call = KEYS, ARGV[1], redis.call
local lifetimes, outcomes, were_ahead = {}, {}, {}

-- In pieces, because Lua's stack bounds how many arguments a call takes.
local values = call('MGET', unpack(keys, 1, min(1000, #keys)))
for from = 1001, #keys, 1000 do
  local stored = call('MGET', unpack(keys, from, min(from + 999, #keys)))
  for i = 1, #stored do values[from + i - 1] = stored[i] end
end

-- Runs the charge at this index, or with `instead` another verb on the same counter.
local function step(index, instead)
  local algorithm, verb, last, may_mend, role, cost, capacity, rate, span, now, place =
    read(CHARGE, records, (index - 1) * CHARGE_SIZE + 1)
  local over, used, reset, value, lifetime, ahead =
    algorithms[algorithm](values[place], instead or verb, cost, capacity, rate, span, now, may_mend == 1)
  if ahead then were_ahead[place] = WAS_AHEAD end
  if value then values[place], lifetimes[place] = value, lifetime or lifetimes[place] or false end
  outcomes[index] = pack(OUTCOME, (over and OVER or 0) + (were_ahead[place] or 0), used, reset)
  return over, verb, role, last == 1
end

local taken, takes, denied = {}, 0, false
-- For each quota group of the current request, whether it is over. Most requests have none.
local groups, groups_with_room = nil, 0
for index = 1, #records / CHARGE_SIZE do
  local over, verb, role, last = step(index)
  if verb == TAKE and not over then
    takes = takes + 1
    taken[takes] = index
  end
  if role == ENFORCE then
    denied = denied or over
  elseif role >= FIRST_GROUP then
    groups = groups or {}
    if groups[role] == nil then groups[role], groups_with_room = false, groups_with_room + 1 end
    if over and not groups[role] then groups[role], groups_with_room = true, groups_with_room - 1 end
  end
  if last then
    if denied or (groups and groups_with_room == 0) then
      for i = 1, takes do step(taken[i], REFUND) end
    end
    takes, denied, groups, groups_with_room = 0, false, nil, 0
  end
end

-- Lifetimes are whole seconds, so that most keys share a few texts, which are slow to make.
local texts = {}
for place = 1, #keys do
  local lifetime = lifetimes[place]
  if lifetime then
    lifetime = lifetime + -lifetime % 1000 + GRACE
    texts[lifetime] = texts[lifetime] or format('%d', lifetime)
    call('SET', keys[place], values[place], 'PX', texts[lifetime])
  elseif lifetime == false then
    call('SET', keys[place], values[place], 'KEEPTTL')
  end
end
return table.concat(outcomes)
