// oidc-provider as a team's identity provider. Usage: node provider.js ISSUER. Prints its URL.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import Provider from "oidc-provider";

const logoutUri = `${process.argv[2]}/backchannel-logout`;
const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const origin = `http://127.0.0.1:${server.address().port}`;
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

const provider = new Provider(origin, {
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  cookies: { keys: [randomUUID()] },
  clients: [
    {
      client_id: "webapp",
      token_endpoint_auth_method: "none",
      redirect_uris: [`${origin}/webapp`],
      backchannel_logout_uri: logoutUri,
      backchannel_logout_session_required: true,
    },
  ],
  features: {
    backchannelLogout: { enabled: true },
    resourceIndicators: {
      defaultResource: () => "urn:example:worker",
      useGrantedResource: () => true,
      getResourceServerInfo: () => ({
        audience: "worker",
        scope: "documents:read comments:write",
        accessTokenFormat: "jwt",
      }),
    },
  },
  extraTokenClaims: (_, token) => ({ sid: token.sid }),
  // The default dispatcher calls no loopback address. The test's issuer is the one exception.
  fetch: (url, { dispatcher, ...options }) =>
    fetch(url, `${url}` === logoutUri ? options : { ...options, dispatcher }),
});
provider.on("backchannel.error", (_, error) => console.error("back-channel logout:", error));
server.on("request", provider.callback());
console.log(origin);
