"""The broker and the page without a scorer, and clients to try them with."""

import asyncio
import contextlib
import socket
import threading
import time

import paho.mqtt.client as paho
from servers import wait_until

from streamsleep.phone.listener import serve_page
from streamsleep.phone.site_config import SiteConfig
from streamsleep.transport.mqtt.broker import embedded_broker
from streamsleep.transport.mqtt.codec.packets import PacketType, packet
from streamsleep.transport.tokens import Tokens

TOKENS = Tokens("viewer-token-of-the-tests", "device-token-of-the-tests", "control-token-of-the-tests")


class Servers:
    """In a thread. With `broker`, an outside one's address, only the page. `offered` goes to its SiteConfig."""

    def __init__(self, *, broker=None, web_port=0, live=True, **offered):
        self._live = live
        self.address, self.web_port, self.offered = broker, web_port, offered
        self._up = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve()], daemon=True)

    async def _serve(self):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        async with contextlib.AsyncExitStack() as stack:
            self.address = self.address or await stack.enter_async_context(embedded_broker(0))
            page = serve_page(
                self.web_port, SiteConfig(TOKENS, broker=self.address if self._live else None, **self.offered)
            )
            self.web_port = await stack.enter_async_context(page)
            self.port, self.site = self.address.port, f"http://127.0.0.1:{self.web_port}/"
            self._up.set()
            await self._stop.wait()

    def __enter__(self):
        self._thread.start()
        assert self._up.wait(60)
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join(20)
        assert not self._thread.is_alive()

    def call(self, function, *arguments):
        """On the servers' loop, as a scorer would."""

        async def call():
            return function(*arguments)

        return asyncio.run_coroutine_threadsafe(call(), self._loop).result(60)

    def freeze(self):
        """Stop answering but close nothing, as a laptop does that falls asleep. Returns what wakes it."""
        awake = threading.Event()
        self._loop.call_soon_threadsafe(awake.wait, 60)
        return awake.set


class Peer:
    """paho, over TCP or a WebSocket. `accepted` says whether it was let in."""

    def __init__(self, port, password=None, *, host="127.0.0.1", websocket=False, name="", clean=True, will=None):
        self.messages, self._grants, self._verdicts = [], [], []
        transport = "websockets" if websocket else "tcp"
        self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean, transport=transport)
        self.paho.on_connect = lambda _c, _u, flags, verdict, _p: self._verdicts.append((verdict, flags))
        self.paho.on_subscribe = lambda _c, _u, _n, grants, _p: self._grants.append(grants[0])
        self.paho.on_message = lambda _c, _u, message: self.messages.append(message)
        if password is not None:
            self.paho.username_pw_set("anyone", password)
        if will is not None:
            self.paho.will_set(*will, qos=1, retain=True)
        self.paho.reconnect_delay_set(60, 60)
        self.paho.connect(host, port)
        self.paho.loop_start()
        verdict, flags = wait_until(lambda: self._verdicts, what="the broker's verdict")[0]
        self.accepted, self.resumed = not verdict.is_failure, flags.session_present

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.paho.disconnect()
        self.paho.loop_stop()

    @property
    def topics(self):
        return [message.topic for message in self.messages]

    def subscribe(self, pattern, qos=1):
        self._grants.clear()
        self.paho.subscribe(pattern, qos)
        return not wait_until(lambda: self._grants, what="the subscription")[0].is_failure

    def publish(self, topic, payload=b"{}", *, qos=1, retain=False):
        receipt = self.paho.publish(topic, payload, qos, retain)
        receipt.wait_for_publish(60)
        assert receipt.is_published()

    def until(self, topic):
        """The topics heard before this one."""
        wait_until(lambda: topic in self.topics, what=topic)
        return self.topics[: self.topics.index(topic)]

    def vanish(self):
        with socket.socket(fileno=socket.dup(self.paho.socket().fileno())) as line:
            line.shutdown(socket.SHUT_RDWR)


def field(text):
    return len(text).to_bytes(2) + text


def bare_client(port, *, subscribe=None, keepalive_s=0, will=None, password=None):
    """A socket that has been let in, and does nothing unless told to."""
    line = socket.create_connection(("127.0.0.1", port), timeout=60)
    flags, tail = 2, b""
    if will is not None:
        flags, tail = flags | 4, field(will) + field(b"gone")
    if password is not None:
        flags, tail = flags | 0xC0, tail + field(b"") + field(password.encode())
    line.sendall(
        packet(PacketType.CONNECT, field(b"MQTT") + bytes([4, flags]) + keepalive_s.to_bytes(2) + field(b"") + tail)
    )
    assert line.recv(4) == b"\x20\x02\x00\x00"
    if subscribe is not None:
        line.sendall(packet(PacketType.SUBSCRIBE, b"\0\1" + field(subscribe) + b"\1", 2))
        assert line.recv(5) == b"\x90\x03\x00\x01\x01"
    return line


def is_closed(line):
    """Reads all that comes, until the other side hangs up."""
    deadline = time.monotonic() + 60
    with line, contextlib.suppress(ConnectionResetError):
        while line.recv(1 << 20):
            if time.monotonic() > deadline:
                return False
    return True
