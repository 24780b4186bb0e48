-- Remove an ended job. What it left in the outbox stays there.
local id, nonce = unpack(ARGV)

local job = load(id)
if not job or job.nonce ~= nonce then return 'ok' end
if not ENDED[job.state] then return job.state end

redis.call('UNLINK', unpack(own_keys(id)))
unindex(id, job.user)
redis.call('PUBLISH', 'walkaway:changed:' .. id, '')
return 'ok'
