// openid-client as an actor. Reads its settings from standard input, and prints what it was told.
import { json } from "node:stream/consumers";
import * as client from "openid-client";

const { issuer, clientId, jwk, resource, userToken } = await json(process.stdin);
const TYPE = "urn:ietf:params:oauth:token-type:";

const curve = { name: "ECDSA", namedCurve: "P-256" };
const key = await crypto.subtle.importKey("jwk", jwk, curve, false, ["sign"]);
const config = await client.discovery(new URL(issuer), clientId, {}, client.PrivateKeyJwt(key), {
  algorithm: "oauth2",
  execute: [client.allowInsecureRequests],
});
const DPoP = client.getDPoPHandle(config, await client.randomDPoPKeyPair());

function exchange(token, type, scope) {
  const parameters = {
    subject_token: token,
    subject_token_type: TYPE + type,
    resource,
    scope,
    request_delegation_handle: "true",
  };
  const grant = "urn:ietf:params:oauth:grant-type:token-exchange";
  return client.genericGrantRequest(config, grant, parameters, { DPoP });
}

const refresh = (reply) => exchange(reply.delegation_handle, "delegation-handle", "documents:read");
const errorOf = (request) => request.then(() => null, (refusal) => refusal.error ?? `${refusal}`);

const first = await exchange(userToken, "access_token", "documents:read comments:write");
const second = await refresh(first);
const url = new URL("/documents?limit=2", resource);
const page = await client.fetchProtectedResource(
  config, second.access_token, url, "GET", undefined, undefined, { DPoP },
);
const third = await refresh(second);
await client.tokenRevocation(config, third.delegation_handle, {
  token_type_hint: "delegation_handle",
});
const afterRevocation = await errorOf(refresh(third));

console.log(JSON.stringify({ first, second, page: await page.json(), afterRevocation }));
