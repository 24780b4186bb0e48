-- The events after number `seen`. Returns the job's state, the newest event's number, the number
-- before the first one returned, and the events.
local id, nonce, seen, count = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])

local job = redis.call('HMGET', job_key(id), 'nonce', 'state', 'events')
if job[1] ~= nonce then return {} end
local newest = tonumber(job[3])
local dropped = newest - redis.call('LLEN', events_key(id))
local from = math.min(math.max(seen, dropped), newest)
local events = redis.call('LRANGE', events_key(id), from - dropped, from - dropped + count - 1)
return { job[2], newest, from, events }
