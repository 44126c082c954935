-- Runs the command in ARGV where the admin records are. KEYS are the hash and the stream.
--
-- A proxy routes a script by its first key, so the stream is beside the hash whether or not it
-- honours hash tags, and only a script finds it there. twemproxy has no stream commands at all.

return redis.call(unpack(ARGV))
