-- One page of jobs, newest first, at a cost that does not grow with the number stored.
-- Returns where the next page starts (0 at the end), then the id and summary of each job.
local user, state, before, count = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
local BATCH, MOST_SCANNED = count + 1, 1000

local index = user ~= '' and user_index(user) or state ~= '' and state_index(state) or ALL_INDEX
if user ~= '' and state ~= ''
  and redis.call('ZCARD', state_index(state)) < redis.call('ZCARD', index) then
  index = state_index(state)
end

local reply, scanned = { 0 }, 0
while scanned < MOST_SCANNED do
  local from = before == '' and '+inf' or '(' .. before
  local batch = redis.call('ZREVRANGEBYSCORE', index, from, '-inf', 'WITHSCORES', 'LIMIT', 0, BATCH)
  for i = 1, #batch, 2 do
    local job = redis.call('HMGET', job_key(batch[i]), 'state', 'user')
    if job[1] and (state == '' or job[1] == state) and (user == '' or job[2] == user) then
      if #reply > count then
        reply[1] = tonumber(before)
        return reply
      end
      reply[#reply + 1] = { batch[i], summary(batch[i]) }
    end
    before = batch[i + 1]
  end
  if #batch < 2 * BATCH then return reply end
  scanned = scanned + BATCH
end
reply[1] = tonumber(before)
return reply
