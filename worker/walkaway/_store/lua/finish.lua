-- Every ending. Handles move to the outbox and tokens are wiped, in the same instant.
-- With `force` it is a cancellation, which needs no lease. Step records to replace come last.
-- Returns the outcome, the state before, and the job's total of refreshes.
local id, nonce, lease, force, state, status, result, arq_result, keep_ms = unpack(ARGV, 1, 9)

local job = load(id)
if not job or job.nonce ~= nonce then return { 'missing', '', 0 } end
local before, refreshes = job.state, tonumber(redis.call('HGET', job.key, 'refreshes')) or 0
if job.last == lease then return { 'ok', before, refreshes } end
if ENDED[before] or (force == '' and job.lease ~= lease) then return { 'lost', before, refreshes } end

redis.call('HSET', job.key, 'last', lease, 'status', status)
if result ~= '' then redis.call('HSET', job.key, 'result', result) end
for i = 10, #ARGV, 2 do redis.call('HSET', steps_key(id), ARGV[i], ARGV[i + 1]) end
for index = 0, job.delegations - 1 do
  local stored = redis.call('HMGET', job.key, 'g' .. index, 'd' .. index)
  if stored[2] then post(job.queue, id, nonce, 'd' .. index, stored[1] or '', stored[2]) end
  redis.call('HDEL', job.key, 'g' .. index, 'd' .. index, 't' .. index)
end
if job.delegations > 0 then redis.call('ZREM', keep_alive_index(job.queue), id) end
if state == 'stopped' then post(job.queue, id, nonce, 'status', lease, status) end
if force ~= '' and job.lease then tell_workers(job.queue, 'halt ' .. job.lease .. ' ' .. id) end
let_go(job)
set_state(job, state)

redis.call('ZREM', job.queue, id)
redis.call('DEL', 'arq:job:' .. id)
redis.call('SET', 'arq:result:' .. id, arq_result)
for _, key in ipairs(own_keys(id)) do redis.call('PEXPIREAT', key, now + keep_ms) end
redis.call('ZADD', EXPIRY, now + keep_ms, job.user .. ':' .. id)
redis.call('PUBLISH', 'walkaway:ended:' .. id, '')
return { 'ok', before, refreshes }
