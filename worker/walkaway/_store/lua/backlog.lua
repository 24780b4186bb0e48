-- For one queue: how many jobs are due, the milliseconds that the oldest has been due, and how
-- many items its outbox holds. A running job's score is its lease's end, so it is not due.
local queue = ARGV[1]

local oldest = tonumber(redis.call('ZRANGE', queue, 0, 0, 'WITHSCORES')[2]) or now
return {
  redis.call('ZCOUNT', queue, '-inf', now),
  math.max(now - oldest, 0),
  redis.call('ZCARD', 'walkaway:outbox:' .. queue),
}
