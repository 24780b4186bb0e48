-- One page of jobs, newest first. Returns where the next page starts (0 at the end), then the
-- id and summary of each job.
local user, state, before, count = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])

local index = user ~= '' and user_index(user) or state ~= '' and state_index(state) or ALL_INDEX
local from = before == '' and '+inf' or '(' .. before
local page = redis.call('ZREVRANGEBYSCORE', index, from, '-inf', 'WITHSCORES', 'LIMIT', 0, count)
local reply = { #page == 2 * count and tonumber(page[#page]) or 0 }
for i = 1, #page, 2 do
  local found = redis.call('HGET', job_key(page[i]), 'state')
  if found and (state == '' or found == state) then
    reply[#reply + 1] = { page[i], summary(page[i]) }
  end
end
return reply
