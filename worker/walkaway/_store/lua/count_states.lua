-- How many jobs are in each of the states that follow `user`. Nothing for a user with so many
-- jobs that counting them would hold Redis up.
local user = ARGV[1]
local MOST_COUNTED = 1000

local own = {}
if user ~= '' then
  if redis.call('ZCARD', user_index(user)) > MOST_COUNTED then return {} end
  for _, id in ipairs(redis.call('ZRANGE', user_index(user), 0, -1)) do
    local state = redis.call('HGET', job_key(id), 'state')
    if state then own[state] = (own[state] or 0) + 1 end
  end
end

local counts = {}
for i = 2, #ARGV do
  counts[i - 1] = user == '' and redis.call('ZCARD', state_index(ARGV[i])) or own[ARGV[i]] or 0
end
return counts
