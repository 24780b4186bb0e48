-- Queue a handle that belongs to no stored job for revocation.
post(unpack(ARGV))
return 'ok'
