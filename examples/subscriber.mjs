// Follows every night on a broker: node subscriber.mjs [mqtt://127.0.0.1:1883 | ws://127.0.0.1:8420/mqtt]
// Needs `npm install mqtt`. For the WebSocket, or from another machine, put the viewer's token in STREAMSLEEP_TOKEN.

import mqtt from "mqtt";

const password = process.env.STREAMSLEEP_TOKEN;
const client = await mqtt.connectAsync(process.argv[2] ?? "mqtt://127.0.0.1:1883", { username: "viewer", password });
const revisions = new Map();

client.on("error", (error) => console.error(error.message));
client.on("message", (_topic, payload) => {
  const label = JSON.parse(payload);
  const epoch = JSON.stringify([label.device, label.session, label.epoch]);
  // The highest revision holds.
  if (label.revision > (revisions.get(epoch) ?? -1)) {
    revisions.set(epoch, label.revision);
    console.log(label.device, label.epoch, label.stage, label.status);
  }
});
await client.subscribeAsync(["streamsleep/v1/+/stage", "streamsleep/v1/+/revision"], { qos: 1 });
console.error("subscribed");
