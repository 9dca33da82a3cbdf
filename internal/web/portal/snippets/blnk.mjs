import { createHmac, timingSafeEqual } from "node:crypto";

// body is the raw bytes, before any parsing.
export function verify(secret, headers, body) {
  const time = headers["x-blnk-timestamp"];
  const want = createHmac("sha256", secret).update(`${time}.`).update(body).digest("hex");
  const same = (got) => Buffer.byteLength(got) === want.length && timingSafeEqual(Buffer.from(got), Buffer.from(want));
  return Math.abs(Date.now() - time * 1000) <= 300_000 && same(headers["x-blnk-signature"] ?? "");
}
