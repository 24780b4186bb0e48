-- Renew leases, given as pairs of job id and lease. Returns 1 for each still held, else 0.
-- One that ran out is still held if no other worker has claimed the job.
local queue, lease_ms = ARGV[1], tonumber(ARGV[2])

local reply = {}
for i = 3, #ARGV, 2 do
  local id, lease = ARGV[i], ARGV[i + 1]
  local job = redis.call('HMGET', job_key(id), 'nonce', 'lease', 'crashes')
  local holder = job[2]
  if not job[1] then holder = redis.call('GET', lease_key(id)) end -- a plain arq job
  if holder == lease then hold(queue, id, lease, lease_ms, tonumber(job[3]) or 0) end
  reply[#reply + 1] = holder == lease and 1 or 0
end
return reply
