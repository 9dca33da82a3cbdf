import { createHmac, timingSafeEqual } from "node:crypto";

// body is the raw bytes, before any parsing.
export function verify(secret, headers, body) {
  const time = headers["webhook-timestamp"];
  const key = Buffer.from(secret.replace("whsec_", ""), "base64");
  const want = "v1," + createHmac("sha256", key).update(`${headers["webhook-id"]}.${time}.`).update(body).digest("base64");
  const same = (got) => Buffer.byteLength(got) === want.length && timingSafeEqual(Buffer.from(got), Buffer.from(want));
  return Math.abs(Date.now() - time * 1000) <= 300_000 && (headers["webhook-signature"] ?? "").split(" ").some(same);
}
