// oidc-provider with private_key_jwt, DPoP with nonces, rotation and ES256 JWT access tokens.
// Usage: node provider.js SETTINGS_JSON. Prints its URL and a first refresh token for each chain.
import { generateKeyPairSync, randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import Redis from "ioredis";
import Provider from "oidc-provider";

const { redisUrl, clientId, clientKey, jkt, resource, scope, chains } = JSON.parse(process.argv[2]);

// Both adapters do the least that works: they keep no index by grant, which revocation would need.
function inRedis() {
  const redis = new Redis(redisUrl, { enableAutoPipelining: true });
  return (model) => ({
    upsert: (id, payload, ttl) => redis.set(`${model}:${id}`, JSON.stringify(payload), "EX", ttl),
    consume: (id) => redis.set(`${model}:${id}:consumed`, Math.floor(Date.now() / 1000), "EX", 3600),
    async find(id) {
      const [payload, consumed] = await redis.mget(`${model}:${id}`, `${model}:${id}:consumed`);
      return payload ? { ...JSON.parse(payload), ...(consumed && { consumed }) } : undefined;
    },
  });
}

// Its own memory adapter holds 1,000 records, and slows down as a grant gathers tokens.
function inMemory() {
  const records = new Map();
  return (model) => ({
    upsert: async (id, payload) => records.set(`${model}:${id}`, payload),
    consume: async (id) => (records.get(`${model}:${id}`).consumed = Math.floor(Date.now() / 1000)),
    find: async (id) => records.get(`${model}:${id}`),
  });
}

const server = createServer({ keepAliveTimeout: 60_000 }).listen(0, "127.0.0.1");
await once(server, "listening");
const url = `http://127.0.0.1:${server.address().port}`;
const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });

const provider = new Provider(url, {
  adapter: redisUrl ? inRedis() : inMemory(),
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  clients: [
    {
      client_id: clientId,
      token_endpoint_auth_method: "private_key_jwt",
      jwks: { keys: [clientKey] },
      id_token_signed_response_alg: "ES256",
      grant_types: ["refresh_token"],
      response_types: [],
      dpop_bound_access_tokens: true,
    },
  ],
  features: {
    devInteractions: { enabled: false },
    dPoP: { enabled: true, nonceSecret: randomBytes(32), requireNonce: () => true },
    resourceIndicators: {
      getResourceServerInfo: () => ({
        scope,
        accessTokenFormat: "jwt",
        jwt: { sign: { alg: "ES256" } },
      }),
    },
  },
  findAccount: (_, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
  rotateRefreshToken: true,
  ttl: { AccessToken: 300, Grant: 3600, RefreshToken: 3600 },
});
provider.on("server_error", (_, error) => console.error(error));
server.on("request", provider.callback());

// The scope has no `openid`, so a refresh signs no ID token.
const client = await provider.Client.find(clientId);
const tokens = [];
while (tokens.length < chains) {
  const accountId = `user-${tokens.length}`;
  const grant = new provider.Grant({ accountId, clientId });
  grant.addResourceScope(resource, scope);
  const grantId = await grant.save();
  const fields = { accountId, client, grantId, gty: "authorization_code", jkt, resource, scope };
  tokens.push(await new provider.RefreshToken(fields).save());
}
console.log(JSON.stringify({ url, tokens }));
