// The scorer's messages: over a WebSocket or, while that does not connect, by asking the HTTP API every second.
// Safari on iOS 26 often opens no WebSocket to an address on the local network.

import { ask, token } from "../api.js";
import { Subscriber } from "./mqtt.js";

const ASK_EVERY_MS = 1000, ANSWER_MS = 3500, RETRY_MS = 1000, LAZY_RETRY_MS = 15000;
// A subscriber gets these only as they happen. An old trigger must not ring, nor an old contact pass for good.
const FLEETING = ["trigger", "contact", "nowcast"], FRESH_S = 5;

export class Feed {
  state = "connecting"; // Then "connected", "lost" or "refused".
  #options;
  #socket;
  #asked = null; // The state by the last answer of the API, since the socket was last connected.
  #topics = new Set();
  #newest = [];
  #delivered = new Map();

  // options: onMessage(topic, text) and onState().
  constructor(options) {
    this.#options = options;
    this.#socket = new Subscriber({
      url: new URL("mqtt", location.href).href.replace(/^http/, "ws"),
      password: token,
      retryMs: () => (this.#asked === "connected" ? LAZY_RETRY_MS : RETRY_MS),
      onMessage: options.onMessage,
      onState: () => this.#update(),
    });
    this.#keepAsking();
  }

  // Get the messages of these topics and no others. A + may stand for the device.
  follow(topics) {
    this.#topics = new Set(topics);
    this.#socket.follow(topics);
    this.#deliver();
  }

  // After a sleep or a change of network, what the page knows may be old.
  reconnect() {
    this.#asked &&= "lost";
    this.#socket.reconnect();
    this.#update();
  }

  async #keepAsking() {
    const isNeeded = () => !["connected", "refused"].includes(this.#socket.state);
    for (;;) {
      await new Promise((resolve) => setTimeout(resolve, ASK_EVERY_MS));
      if (!isNeeded()) continue;
      const answer = await ask("v1/status", undefined, ANSWER_MS).catch((refusal) => refusal);
      if (!isNeeded()) continue;
      this.#asked = answer.scorer ? "connected" : answer.status === 401 ? "refused" : "lost";
      this.#newest = answer.devices ?? [];
      this.#update();
      this.#deliver();
    }
  }

  #update() {
    const socket = this.#socket.state;
    if (socket === "connected" || socket === "refused") this.#asked = null;
    // At the start a socket that fails is no news, as long as the API has yet to answer.
    const state = this.#asked ?? (socket === "lost" && this.state === "connecting" ? "connecting" : socket);
    if (state === this.state) return;
    this.state = state;
    this.#delivered.clear();
    this.#options.onState();
  }

  // Each message once, and again if its topic is followed anew.
  #deliver() {
    if (this.#asked !== "connected") return;
    const before = this.#delivered;
    this.#delivered = new Map();
    for (const device of this.#newest) {
      for (const [leaf, ageS] of Object.entries(device.age_s)) {
        const topic = `${device.topic}/${leaf}`, ofAnyDevice = device.topic.replace(/[^/]*$/, `+/${leaf}`);
        if (!(this.#topics.has(topic) || this.#topics.has(ofAnyDevice)) || (FLEETING.includes(leaf) && ageS > FRESH_S)) continue;
        const text = JSON.stringify(device[leaf]);
        this.#delivered.set(topic, text);
        if (before.get(topic) !== text) this.#options.onMessage(topic, text);
      }
    }
  }
}
