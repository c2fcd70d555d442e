// A real OpenID Connect issuer on loopback. It prints its URL, then obeys one command a line:
// `rotate` replaces the signing key, and `refresh-token` prints a refresh token for a user.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { createInterface } from "node:readline";
import Provider from "oidc-provider";

const lifetime = Number(process.argv[2]);
const server = createServer();
await new Promise((ready) => server.listen(0, "127.0.0.1", ready));
const issuer = `http://127.0.0.1:${server.address().port}`;

const client = (id, grant) => ({
  client_id: id,
  client_secret: `${id} secret+/%`,
  grant_types: [grant],
  redirect_uris: [],
  response_types: [],
});

function start() {
  const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
  const provider = new Provider(issuer, {
    clients: [client("feed", "client_credentials"), client("guest", "client_credentials"), client("desk", "refresh_token")],
    jwks: { keys: [{ ...key, kid: randomUUID(), use: "sig" }] },
    cookies: { keys: [randomUUID()] },
    findAccount: (_, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
    extraTokenClaims: (_, token) => ({ groups: token.clientId === "guest" ? [] : ["traders"] }),
    rotateRefreshToken: true,
    ttl: { AccessToken: lifetime, ClientCredentials: lifetime, Grant: 600, RefreshToken: 600 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators: {
        getResourceServerInfo: (_, audience) => ({ scope: "taut", audience, accessTokenFormat: "jwt" }),
      },
    },
  });
  server.removeAllListeners("request").on("request", provider.callback());
  return provider;
}

async function refreshToken(provider) {
  const owner = { accountId: "user-1", clientId: "desk" };
  const grant = new provider.Grant(owner);
  grant.addResourceScope("urn:tautline", "taut");
  const claims = { grantId: await grant.save(), scope: "taut", resource: "urn:tautline", gty: "authorization_code" };
  return new provider.RefreshToken({ ...owner, ...claims, client: await provider.Client.find("desk") }).save();
}

console.info = () => {};
let provider = start();
console.log(issuer);
for await (const command of createInterface({ input: process.stdin })) {
  if (command === "rotate") provider = start();
  console.log(command === "rotate" ? "rotated" : await refreshToken(provider));
}
process.exit();
