-- Queue a stopped or failed job again, with new delegations. Of two at once, one wins.
local id, nonce, call, arq_job, delay, deadline = unpack(ARGV, 1, 6)

local job = load(id)
if not job or job.nonce ~= nonce then return 'missing' end
if redis.call('HGET', job.key, 'resumed') == call then return 'ok' end
if job.state ~= 'stopped' and job.state ~= 'failed' then return job.state end

redis.call('HSET', job.key, 'resumed', call)
redis.call('HDEL', job.key, 'status', 'crashes')
redis.call('DEL', 'arq:result:' .. id)
for _, key in ipairs(own_keys(id)) do redis.call('PERSIST', key) end
redis.call('ZREM', EXPIRY, job.user .. ':' .. id)
start(job, arq_job, after(delay), after(deadline), 7)
return 'ok'
