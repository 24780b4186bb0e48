// An API whose every check is oauth4webapi's. Usage: node api.js ISSUER. Prints its URL.
import { once } from "node:events";
import { createServer } from "node:http";
import * as oauth from "oauth4webapi";

const issuer = new URL(process.argv[2]);
const options = { [oauth.allowInsecureRequests]: true };
const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const origin = `http://127.0.0.1:${server.address().port}`;
let metadata;

async function claimsOf({ url, method, headers }) {
  metadata ??= await oauth.processDiscoveryResponse(
    issuer, await oauth.discoveryRequest(issuer, options),
  );
  const request = new Request(origin + url, { method, headers });
  return oauth.validateJwtAccessToken(metadata, request, origin, { ...options, requireDPoP: true });
}

server.on("request", async (request, response) => {
  try {
    response.end(JSON.stringify(await claimsOf(request)));
  } catch (error) {
    response.writeHead(401, { "WWW-Authenticate": 'DPoP error="invalid_token"' });
    response.end(error.message);
  }
});
console.log(origin);
