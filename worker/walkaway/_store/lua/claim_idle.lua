-- For a worker with no free slot: lease up to `wanted` jobs that need a keep-alive, for that alone.
-- The reply is as claim.lua's.
local queue, lease, lease_ms, wanted = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local index = keep_alive_index(queue)

local reply = { 0 }
for _, id in ipairs(redis.call('ZRANGEBYSCORE', index, '-inf', now, 'LIMIT', 0, 1000)) do
  if #reply > wanted then break end
  local job = load(id)
  if not job or ENDED[job.state] or job.queue ~= queue then
    redis.call('ZREM', index, id)
  elseif redis.call('EXISTS', lease_key(id)) == 1 then
    redis.call('ZADD', index, now + lease_ms, id) -- its worker sees to it, unless that dies
  else
    if job.lease then job.crashes = redis.call('HINCRBY', job.key, 'crashes', 1) end
    local place = redis.call('ZSCORE', queue, id) or now
    redis.call('HSET', job.key, 'lease', lease, 'written', 0, 'place', place)
    hold(queue, id, lease, lease_ms, job.crashes)
    set_state(job, 'running')
    local record = redis.call('HGETALL', job.key)
    record[#record + 1] = 'overdue'
    record[#record + 1] = '1'
    reply[#reply + 1] = { id, place, record }
  end
end
return reply
