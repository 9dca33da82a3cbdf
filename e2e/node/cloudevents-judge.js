// Reads one base64 body on each line, and prints what the CloudEvents SDK makes of it, or why it refuses it.
import readline from "node:readline";
import { CloudEvent, HTTP } from "cloudevents";

for await (const line of readline.createInterface({ input: process.stdin })) {
  const body = Buffer.from(line, "base64").toString();
  try {
    const event = HTTP.toEvent({ headers: { "content-type": "application/cloudevents+json" }, body });
    event.validate();
    new CloudEvent(JSON.parse(body)); // the constructor is stricter about extensions
    // The SDK reads data that is false, 0 or empty as no data.
    const sameData = JSON.stringify(event.data || null) === JSON.stringify(JSON.parse(body).data || null);
    console.log(JSON.stringify({ id: event.id, type: event.type, sameData }));
  } catch (error) {
    console.log(JSON.stringify({ error: String(error) }));
  }
}
