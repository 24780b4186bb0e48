-- Count a guess at the dashboard's password before it is checked, so that guesses sent at once
-- cannot pass the limit. Returns the seconds to wait, or 0 if the guess may be checked.
local own, all, own_limit, all_limit, seconds = unpack(ARGV)

for key, limit in pairs({ [own] = own_limit, [all] = all_limit }) do
  if tonumber(redis.call('GET', key) or 0) >= tonumber(limit) then
    return math.max(redis.call('TTL', key), 1)
  end
end
for _, key in ipairs({ own, all }) do
  if redis.call('INCR', key) == 1 then redis.call('EXPIRE', key, seconds) end
end
return 0
