-- Sets KEYS[1] for ARGV[1] milliseconds, even in a full Redis.
--
-- A full Redis refuses only a script's first write, and never a deletion.

redis.call('UNLINK', KEYS[1])
redis.call('SET', KEYS[1], '1', 'PX', ARGV[1])
