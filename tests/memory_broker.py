"""Our embedded broker with no socket, for tests on a loop with virtual time."""

import asyncio
from dataclasses import dataclass, field

from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.broker.access import Role
from streamsleep.transport.mqtt.broker.handler import ClientHandler
from streamsleep.transport.mqtt.broker.router import Router


class MemoryBroker:
    """Give `address` to anything that takes a BrokerAddress. Bytes take `latency_s` each way.

    Networks that share a `router` can be cut one by one.
    """

    def __init__(self, router=None, latency_s=0.0):
        self.router, self.latency_s = router or Router(), latency_s
        self.address = _MemoryAddress(broker=self)
        self.is_cut = self.is_silent = False
        self.links = {}  # In the order of their making, so that a seeded run repeats.

    def cut(self, *, silently=False):
        """Bytes under way are lost. Both ends are told at once, or `silently` left to their keep-alives."""
        self.is_cut, self.is_silent = True, silently
        for link in list(self.links):
            link.is_cut = True
            if not silently:
                link.abort()

    def restore(self):
        """New connections work again, and the router still has its sessions and retained messages."""
        self.is_cut = self.is_silent = False

    def restart(self):
        """As a broker without persistence does: everything is forgotten, and nobody hears a will."""
        self.cut()
        self.router.clear()
        self.restore()


@dataclass(frozen=True)
class _MemoryAddress(BrokerAddress):
    broker: MemoryBroker = field(default=None, repr=False)

    async def connect(self, protocol):
        if self.broker.is_silent:
            await asyncio.sleep(5)
            raise TimeoutError
        if self.broker.is_cut:
            raise ConnectionRefusedError
        protocol.connection_made(_Link(self.broker, protocol))


class _Link:
    """One connection, which is also the client's transport."""

    def __init__(self, broker, protocol):
        self.is_cut = False
        self._broker, self._protocol = broker, protocol
        self._handler = ClientHandler(broker.router, _BrokerEnd(self), lambda _password: Role.LOCAL)
        self._loop, self._under_way = asyncio.get_running_loop(), []
        broker.links[self] = None

    def write(self, data):
        self._carry(self._handler.feed, bytes(data))

    def is_closing(self):
        return self not in self._broker.links

    def abort(self):
        if not self.is_closing():
            del self._broker.links[self]
            self._loop.call_soon(self._protocol.connection_lost, None)
            if self.is_cut and not self._broker.is_silent:
                self._handler.drop()
            else:
                self._carry(self._handler.drop)

    def write_to_client(self, data):
        self._carry(self._feed_client, data)

    def close_from_broker(self):
        self._carry(self.abort)

    def _feed_client(self, data):
        while data and not self.is_closing():
            buffer = self._protocol.get_buffer(-1)
            piece, data = data[: len(buffer)], data[len(buffer) :]
            buffer[: len(piece)] = piece
            self._protocol.buffer_updated(len(piece))

    def _carry(self, receive, *arguments):
        self._under_way.append((receive, arguments))  # Timers of the same moment fire in any order.
        self._loop.call_later(self._broker.latency_s, self._arrive)

    def _arrive(self):
        receive, arguments = self._under_way.pop(0)
        if not self.is_cut:
            receive(*arguments)


class _BrokerEnd:
    def __init__(self, link):
        self.write, self.close, self.abort = link.write_to_client, link.close_from_broker, link.close_from_broker
