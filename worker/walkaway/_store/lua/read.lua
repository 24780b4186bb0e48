-- A job's summary, and any further fields that are named.
local fields = summary(ARGV[1])
for i = 2, #ARGV do
  local value = redis.call('HGET', job_key(ARGV[1]), ARGV[i])
  if value then
    fields[#fields + 1] = ARGV[i]
    fields[#fields + 1] = value
  end
end
return fields
