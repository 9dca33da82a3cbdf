import { createPublicKey, verify as check } from "node:crypto";

// body is the raw bytes, before any parsing.
export function verify(publicKey, headers, body) {
  const time = headers["webhook-timestamp"];
  const x = Buffer.from(publicKey.replace("whpk_", ""), "base64").toString("base64url");
  const key = createPublicKey({ format: "jwk", key: { kty: "OKP", crv: "Ed25519", x } });
  const signed = Buffer.concat([Buffer.from(`${headers["webhook-id"]}.${time}.`), body]);
  const valid = (got) => got.startsWith("v1a,") && check(null, signed, key, Buffer.from(got.slice(4), "base64"));
  return Math.abs(Date.now() - time * 1000) <= 300_000 && (headers["webhook-signature"] ?? "").split(" ").some(valid);
}
