-- Ends lines. KEYS: the lines. ARGV: the reason, and an id for this call, which may run twice.
-- Returns the positions of the lines that this call ended.
local ended = {}
for i, line in ipairs(KEYS) do
  if redis.call('EXISTS', line) == 1 then
    redis.call('HSETNX', line, 'ended', ARGV[1])
    redis.call('HSETNX', line, 'ended_by', ARGV[2])
    redis.call('HSET', line, 'fingerprint', '', 'reply', '')
    if redis.call('HGET', line, 'ended_by') == ARGV[2] then
      ended[#ended + 1] = i
    end
  end
end
return ended
