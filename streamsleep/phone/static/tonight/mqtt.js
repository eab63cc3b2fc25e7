// A subscribe-only MQTT 3.1.1 client on a WebSocket, which reconnects by itself.

const CONNACK = 2, PUBLISH = 3;
const CONNECT = 0x10, SUBSCRIBE = 0x82, UNSUBSCRIBE = 0xa2, PINGREQ = 0xc0;
const KEEPALIVE_S = 120; // A browser runs a hidden page's timers once a minute.
const PING_MS = 2000, ANSWER_MS = 3000, CONNECT_MS = 8000, REFUSED_RETRY_MS = 15000;

function text(string) {
  const bytes = new TextEncoder().encode(string);
  return [bytes.length >> 8, bytes.length & 0xff, ...bytes];
}

function packet(header, body = []) {
  const length = [];
  let rest = body.length;
  for (; rest > 0x7f; rest >>= 7) length.push((rest & 0x7f) | 0x80);
  return Uint8Array.from([header, ...length, rest, ...body]);
}

// Where the body of the first packet begins and ends, or null until all of it has come.
function bodySpan(bytes) {
  for (let place = 1, length = 0; place < bytes.length; place++) {
    length |= (bytes[place] & 0x7f) << (7 * (place - 1));
    if (bytes[place] < 0x80) return place + 1 + length <= bytes.length ? [place + 1, place + 1 + length] : null;
  }
  return null;
}

export class Subscriber {
  state = "connecting"; // Then "connected", "lost" or "refused".
  #options;
  #topics = new Set();
  #socket = null;
  #unread;
  #deadline = null;
  #retry = null;

  // options: url, password, retryMs(), onMessage(topic, text) and onState().
  constructor(options) {
    this.#options = options;
    this.#open();
    setInterval(() => this.#ping(), PING_MS);
  }

  // Be subscribed to these and no others, now and after each reconnection.
  follow(topics) {
    const before = this.#topics;
    this.#topics = new Set(topics);
    if (this.state !== "connected") return;
    const dropped = [...before].filter((topic) => !this.#topics.has(topic));
    if (dropped.length) this.#socket.send(packet(UNSUBSCRIBE, [0, 2, ...dropped.flatMap(text)]));
    this.#subscribe(topics.filter((topic) => !before.has(topic)));
  }

  // After a sleep or a change of network, a socket that looks open may be dead.
  reconnect() {
    this.#close("lost");
    this.#open();
  }

  #open() {
    clearTimeout(this.#retry);
    this.#expectAnswer(CONNECT_MS);
    try {
      this.#socket = new WebSocket(this.#options.url, "mqtt");
    } catch {
      return; // The browser forbids it, which counts as no answer.
    }
    const socket = this.#socket;
    this.#unread = new Uint8Array();
    socket.binaryType = "arraybuffer";
    socket.onopen = () => {
      const cleanWithPassword = 0xc2;
      const login = [...text(""), ...text("viewer"), ...text(this.#options.password)];
      socket.send(packet(CONNECT, [...text("MQTT"), 4, cleanWithPassword, 0, KEEPALIVE_S, ...login]));
    };
    socket.onmessage = (event) => this.#receive(new Uint8Array(event.data));
    socket.onclose = () => this.#close("lost");
  }

  #close(state) {
    if (this.#socket) {
      this.#socket.onopen = this.#socket.onmessage = this.#socket.onclose = null;
      this.#socket.close();
      this.#socket = null;
    }
    this.#answered();
    clearTimeout(this.#retry);
    this.#retry = setTimeout(() => this.#open(), state === "refused" ? REFUSED_RETRY_MS : this.#options.retryMs());
    this.#become(state);
  }

  #ping() {
    if (this.state !== "connected") return;
    this.#socket.send(packet(PINGREQ));
    this.#expectAnswer(ANSWER_MS);
  }

  #expectAnswer(withinMs) {
    this.#deadline ??= setTimeout(() => this.#close("lost"), withinMs);
  }

  #answered() {
    clearTimeout(this.#deadline);
    this.#deadline = null;
  }

  #receive(bytes) {
    this.#answered();
    let unread = new Uint8Array(this.#unread.length + bytes.length);
    unread.set(this.#unread);
    unread.set(bytes, this.#unread.length);
    for (let span; this.#socket && (span = bodySpan(unread)); unread = unread.subarray(span[1])) {
      this.#handle(unread[0] >> 4, unread.subarray(...span));
    }
    this.#unread = unread;
  }

  #handle(kind, body) {
    if (kind === CONNACK && body[1] !== 0) {
      this.#close("refused");
    } else if (kind === CONNACK) {
      this.#subscribe([...this.#topics]);
      this.#become("connected");
    } else if (kind === PUBLISH) {
      const end = 2 + ((body[0] << 8) | body[1]), decoder = new TextDecoder();
      this.#options.onMessage(decoder.decode(body.subarray(2, end)), decoder.decode(body.subarray(end)));
    }
  }

  // At QoS 0: after any loss we reconnect, and the retained messages bring the whole night.
  #subscribe(topics) {
    if (topics.length) this.#socket.send(packet(SUBSCRIBE, [0, 1, ...topics.flatMap((topic) => [...text(topic), 0])]));
  }

  #become(state) {
    if (state === this.state) return;
    this.state = state;
    this.#options.onState();
  }
}
