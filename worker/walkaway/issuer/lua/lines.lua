-- Reads lines. KEYS: the lines.
local result = {}
for i, line in ipairs(KEYS) do
  result[i] = redis.call('HMGET', line, 'record', 'current', 'used', 'spent', 'ended', 'fingerprint')
end
return result
