"""A container's health check, since the image has no curl: `python probe.py PORT`."""

import http.client
import sys

connection = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]), timeout=4)
try:
    connection.request("GET", "/healthz")
    reply = connection.getresponse()
except OSError as error:
    sys.exit(str(error))
print(reply.read().decode())
sys.exit(reply.status != 200)
