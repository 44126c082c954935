-- Sets or deletes an admin record, and returns 1 if there was one.
--
-- KEYS are the hash and the stream. ARGV are the record's name, its new value, the value that it must
-- have now, and the stream's length. An empty value stands for none.

local name, value, only_if = ARGV[1], ARGV[2], ARGV[3]
local old = redis.call('HGET', KEYS[1], name)
if (only_if ~= '' and old ~= only_if) or (value == '' and not old) then return 0 end
-- The stream comes first because a full Redis refuses it, and would not refuse a deletion.
redis.call('XADD', KEYS[2], 'MAXLEN', '~', ARGV[4], '*', name, value)
if value == '' then redis.call('HDEL', KEYS[1], name) else redis.call('HSET', KEYS[1], name, value) end
return old and 1 or 0
