// An issuer that answers as real providers do where they stray from the standard. It is steered
// through the files of its folder, which it reads for each request:
//   claims.json   claims to add to each token
//   reply.json    fields to add to each reply, `delay` in seconds, and `status` to fail with
//   bearer        if it exists, what a request for the keys must show, as Kubernetes demands
//   issuer.crt    with issuer.key, turns TLS on
// It prints its URL, then `spent` for each refresh token, which works once. For each line of claims
// on its input it prints a token.
import { generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createServer as createSecureServer } from "node:https";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

const [folder, host, port, name = host] = process.argv.slice(2);
process.chdir(folder);
const read = (file) => (existsSync(file) ? readFileSync(file, "utf8").trim() : "");
const readJson = (file) => JSON.parse(read(file) || "{}");

const isSecure = existsSync("issuer.crt");
const server = isSecure ? createSecureServer({ cert: read("issuer.crt"), key: read("issuer.key") }) : createServer();
await new Promise((ready) => server.listen(Number(port), host, ready));
const url = `${isSecure ? "https" : "http"}://${name}:${server.address().port}`;

const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
const kid = randomUUID();
let refreshToken = "first";

function mint(claims) {
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString("base64url");
  const usual = { iss: url, aud: "urn:tautline", sub: "ann", exp: Math.floor(Date.now() / 1000) + 600 };
  const signed = `${encode({ alg: "ES256", kid })}.${encode({ ...usual, ...claims })}`;
  const signature = sign("sha256", Buffer.from(signed), { key: privateKey, dsaEncoding: "ieee-p1363" });
  return `${signed}.${signature.toString("base64url")}`;
}

async function issue(request) {
  const form = new URLSearchParams(await text(request));
  const { delay = 0, status, ...fields } = readJson("reply.json");
  if (status) return [status, {}];
  if (form.get("client_secret") !== "secret" && !form.has("refresh_token")) return [401, { error: "invalid_client" }];
  const token = mint(readJson("claims.json"));
  const reply = { access_token: token, id_token: token, expires_in: 600, ...fields };
  if (form.has("refresh_token")) {
    if (form.get("refresh_token") !== refreshToken) return [400, { error: "invalid_grant" }];
    refreshToken = randomUUID();
    reply.refresh_token = refreshToken;
    console.log("spent");
  }
  await sleep(delay * 1000);
  return [200, reply];
}

async function answer(request) {
  if (request.url === "/token") return issue(request);
  if (read("bearer") && request.headers.authorization !== `Bearer ${read("bearer")}`) return [403, {}];
  if (request.url === "/keys") return [200, { keys: [{ ...publicKey.export({ format: "jwk" }), kid }] }];
  const endpoints = { jwks_uri: `${url}/keys`, token_endpoint: `${url}/token` };
  return [200, { issuer: url, ...endpoints, token_endpoint_auth_methods_supported: ["client_secret_post"] }];
}

server.on("request", async (request, response) => {
  const [status, body] = await answer(request);
  response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
});
console.log(url);
for await (const claims of createInterface({ input: process.stdin })) {
  console.log(mint(JSON.parse(claims)));
}
process.exit();
