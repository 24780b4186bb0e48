// oidc-provider as the worker's own authorization server. Client authentication, DPoP, refresh,
// rotation and revocation are its own; the token exchange, which it lacks, is added here.
// Usage: node refreshing_provider.js WORKER_JWK. Prints its URL.
import { generateKeyPairSync, randomBytes, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import Provider, { errors } from "oidc-provider";
import { checkDpopReplay, validateDpop } from "oidc-provider/lib/helpers/grants.js";

const EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange";
const SCOPE = "documents:read comments:write";
const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const origin = `http://127.0.0.1:${server.address().port}`;
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
const apiAt = (audience) => ({ audience, scope: SCOPE, accessTokenFormat: "jwt" });

const provider = new Provider(origin, {
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  cookies: { keys: [randomUUID()] },
  clients: [
    { client_id: "webapp", token_endpoint_auth_method: "none", redirect_uris: [`${origin}/webapp`] },
    {
      client_id: "worker",
      token_endpoint_auth_method: "private_key_jwt",
      jwks: { keys: [JSON.parse(process.argv[2])] },
      grant_types: [EXCHANGE, "refresh_token"],
      response_types: [],
      redirect_uris: [],
      dpop_bound_access_tokens: true,
    },
  ],
  features: {
    dPoP: { enabled: true, nonceSecret: randomBytes(32), requireNonce: () => true },
    revocation: { enabled: true },
    resourceIndicators: { getResourceServerInfo: (_, resource) => apiAt(resource) },
  },
  rotateRefreshToken: true,
  ttl: { AccessToken: (_, token) => (token.clientId === "worker" ? 3 : 300) },
  extraTokenClaims: (_, token) => (token.clientId === "worker" ? { act: { sub: "worker" } } : {}),
});

const grants = new Map(); // by user
const events = [];

async function exchange(ctx) {
  const { client, params: { subject_token, resource, scope } } = ctx.oidc;
  const proof = await validateDpop(provider, ctx);
  await checkDpopReplay(provider, ctx, proof, client.clientId);
  const { accountId } = (await provider.AccessToken.find(subject_token)) ?? {};
  if (!accountId || !proof) throw new errors.InvalidRequest("no user, or no proof");
  const grant = new provider.Grant({ accountId, clientId: client.clientId });
  grant.addResourceScope(resource, scope);
  const grantId = await grant.save();
  grants.set(accountId, grantId);
  const common = { accountId, client, grantId, scope, gty: "token_exchange", jkt: proof.thumbprint };
  const resourceServer = new provider.ResourceServer(resource, apiAt(resource));
  const token = new provider.AccessToken({ ...common, resourceServer });
  ctx.body = {
    access_token: await token.save(),
    issued_token_type: "urn:ietf:params:oauth:token-type:access_token",
    token_type: token.tokenType,
    expires_in: token.expiration,
    refresh_token: await new provider.RefreshToken({ ...common, resource }).save(),
    scope,
  };
}
provider.registerGrantType(EXCHANGE, exchange, ["subject_token", "resource", "scope"]);

provider.on("grant.error", (_, { error }) => events.push(error));
provider.on("refresh_token.consumed", ({ accountId }) => events.push(`rotated ${accountId}`));

// For the tests: GET /test/events, and GET or DELETE /test/grants/USER.
const serve = provider.callback();
server.on("request", async (request, response) => {
  if (request.url === "/test/events") return response.end(JSON.stringify(events));
  if (!request.url.startsWith("/test/grants/")) return serve(request, response);
  const grant = await provider.Grant.find(grants.get(request.url.split("/").pop()));
  if (request.method === "DELETE") await grant.destroy();
  return response.end(JSON.stringify(Boolean(grant)));
});
console.log(origin);
