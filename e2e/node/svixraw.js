// Verifies a captured request with both major versions of Svix's library, and prints the payload that each has accepted.
import fs from "node:fs";
import { Webhook as Version1 } from "svix";
import { Webhook as Version2 } from "svix-2";

const { secret, headers, body } = JSON.parse(fs.readFileSync(0, "utf8"));
const own = Object.fromEntries(Object.entries(headers).filter(([name]) => name.startsWith("svix-")));
for (const Webhook of [Version1, Version2]) {
  // Only version 1 returns the payload.
  console.log(JSON.stringify(new Webhook(secret).verify(body, own) ?? JSON.parse(body)));
}
