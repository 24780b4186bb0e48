-- A job's own keys expire by themselves; this takes it out of the indexes. Returns how many.
local due = redis.call('ZRANGEBYSCORE', EXPIRY, '-inf', now - 1, 'LIMIT', 0, ARGV[1])
for _, entry in ipairs(due) do
  local user, id = string.match(entry, '^(%x*):(.*)$')
  if redis.call('EXISTS', job_key(id)) == 0 then
    unindex(id, user)
  else -- another user's job has the id now
    redis.call('ZREM', user_index(user), id)
    redis.call('ZREM', EXPIRY, entry)
  end
end
return #due
