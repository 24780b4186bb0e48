-- Take due items, which come due again after `hold_ms` unless they are settled.
local queue, hold_ms, count = unpack(ARGV)
local due, items = 'walkaway:outbox:' .. queue, 'walkaway:outbox-items:' .. queue

local reply = {}
for _, name in ipairs(redis.call('ZRANGEBYSCORE', due, '-inf', now, 'LIMIT', 0, count)) do
  redis.call('ZADD', due, now + hold_ms, name)
  local tries = redis.call('HINCRBY', items, 'tries ' .. name, 1)
  reply[#reply + 1] = { name, redis.call('HGET', items, name) or '', tries }
end
return reply
