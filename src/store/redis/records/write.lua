-- Sets or deletes an admin record, and returns 1 if there was one.
--
-- KEYS are the hash and the stream. ARGV are the record's name, its new value, the value that it must
-- have now, and the stream's length. An empty value stands for none.

local name, value, only_if = ARGV[1], ARGV[2], ARGV[3]
local old = redis.call('HGET', KEYS[1], name)
if (only_if ~= '' and old ~= only_if) or (value == '' and not old) then return 0 end
-- A full Redis refuses only a script's first write, and never a deletion. No record has the empty name,
-- so this deletes nothing, and lets an operator block the client whose flood has filled Redis.
redis.call('HDEL', KEYS[1], '')
redis.call('XADD', KEYS[2], 'MAXLEN', '~', ARGV[4], '*', name, value)
if value == '' then redis.call('HDEL', KEYS[1], name) else redis.call('HSET', KEYS[1], name, value) end
return old and 1 or 0
