import { createHmac, timingSafeEqual } from "node:crypto";

// body is the raw bytes, before any parsing.
export function verify(secret, headers, body) {
  const time = headers["x-webhook-timestamp"];
  const want = createHmac("sha256", secret).update(`${time}\n`).update(body).digest("base64");
  const same = (got) => Buffer.byteLength(got) === want.length && timingSafeEqual(Buffer.from(got), Buffer.from(want));
  return Math.abs(Date.now() - time) <= 300_000 && same(headers["x-webhook-signature"] ?? "");
}
