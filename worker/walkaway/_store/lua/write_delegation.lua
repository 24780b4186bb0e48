-- Write an intent or a cached token, under the lease. An older stored generation is overwritten:
-- that is a failover's rollback, and the worker's own copy is the only good one.
local id, lease, index, delegation_id, generation, delegation, tokens, event = unpack(ARGV)

local job = held(id, lease)
if not job then return 'lost' end
local stored_id, stored = stored_generation(job, index)
if stored_id ~= delegation_id then return 'lost' end
if stored > tonumber(generation) then return 'superseded' end
if redis.call('HGET', job.key, 'd' .. index) == delegation then return 'ok' end

put_delegation(job, index, delegation_id, generation, delegation, tokens)
redis.call('HINCRBY', job.key, 'refreshes', generation - stored)
add_event(job, event)
return 'ok'
