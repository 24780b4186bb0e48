-- Before arq finishes a plain job: stop its renewals, and put back the score that arq expects.
local queue, id, lease, score = unpack(ARGV)

if redis.call('GET', lease_key(id)) == lease then
  redis.call('SET', lease_key(id), '1', 'KEEPTTL')
  redis.call('ZADD', queue, 'XX', score, id)
end
return 'ok'
