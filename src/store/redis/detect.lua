-- Counts how many of KEYS are on the server that runs this script.

local count = 0
for _, value in ipairs(redis.call('MGET', unpack(KEYS))) do
  if value then count = count + 1 end
end
return count
