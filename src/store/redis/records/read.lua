-- Runs the command in ARGV on the server that has KEYS.
--
-- A proxy routes a script by its first key, so the feed is beside the hash of records whether or not
-- it honours hash tags, and only a script finds it there. A proxy also passes on no `INFO`, and
-- twemproxy has no stream commands at all.

return redis.call(unpack(ARGV))
