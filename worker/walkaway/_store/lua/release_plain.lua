-- End the lease of a plain arq job. With a score it is due again then; without one arq is about
-- to finish it, and no renewal may put it back in the queue.
local queue, id, lease, score = unpack(ARGV)

if redis.call('GET', lease_key(id)) ~= lease then return 'lost' end
if score == '' then
  redis.call('SET', lease_key(id), '1', 'KEEPTTL')
else
  redis.call('DEL', lease_key(id))
  schedule(queue, id, score)
end
return 'ok'
