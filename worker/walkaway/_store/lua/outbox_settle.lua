-- Remove an item, or with a delay put it off.
local queue, name, delay = unpack(ARGV)

if delay == '' then
  redis.call('ZREM', 'walkaway:outbox:' .. queue, name)
  redis.call('HDEL', 'walkaway:outbox-items:' .. queue, name, 'tries ' .. name)
else
  redis.call('ZADD', 'walkaway:outbox:' .. queue, 'XX', after(delay), name)
end
return 'ok'
