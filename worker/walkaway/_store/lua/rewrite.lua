-- For tests: change a job behind its worker's back, unless the field `guard` has changed since
-- it was read. Commands come last: for each, its length and then its words.
local id, guard, seen, wake = unpack(ARGV, 1, 4)

local job = load(id)
if not job or ENDED[job.state] or redis.call('HGET', job.key, guard) ~= seen then return 0 end
if wake ~= '' and job.state ~= 'waiting' then return 0 end

local i = 5
while i <= #ARGV do
  redis.call(unpack(ARGV, i + 1, i + ARGV[i]))
  i = i + ARGV[i] + 1
end
if wake ~= '' then
  set_state(job, 'queued')
  schedule(job.queue, id, now)
end
return 1
