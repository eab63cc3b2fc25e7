"""The client's reading and acknowledging, against Mosquitto and against a server that splits or garbles its bytes."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from memory_broker import MemoryBroker

from streamsleep.tasks import background
from streamsleep.transport.address import BrokerAddress, parse_broker
from streamsleep.transport.mqtt.connection import MqttConnection

CONNACK = b"\x20\x02\x00\x00"


@asynccontextmanager
async def running(address, **options):
    heard = []
    connection = MqttConnection(address, on_message=lambda *message: heard.append(message), **options)
    async with background(connection.run()):
        yield connection, heard


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


def test_messages_of_any_size_arrive_whole_and_in_order(mosquitto):
    payloads = [bytes([size % 251]) * size for size in (1, 120, 121, 122, 16_376, 16_377, 16_378, 3_000_000, 0)] * 3

    async def main():
        async with running(parse_broker(mosquitto.url), subscriptions=["a/+"]) as (connection, heard):
            for payload in payloads:
                connection.send("a/b", payload)
            await until(lambda: len(heard) == len(payloads))
            assert heard == [("a/b", payload, False) for payload in payloads]

    asyncio.run(main())


def test_the_next_connection_gets_again_what_was_not_acknowledged(mosquitto):
    address, options = parse_broker(mosquitto.url), {"subscriptions": ["a"], "identifier": "x", "defer_acks": True}

    async def main():
        async with running(address, **options) as (connection, heard):
            connection.send("a", b"safe")
            await until(lambda: heard)
            acknowledge = connection.take_acks()
            connection.send("a", b"not safe")
            await until(lambda: len(heard) == 2)
            acknowledge()
        async with running(address, **options) as (connection, heard):
            connection.send("a", b"new")
            await until(lambda: heard and heard[-1][1] == b"new")
            assert [payload for _, payload, _ in heard] == [b"not safe", b"new"]

    asyncio.run(main())


def test_a_connection_that_ends_as_soon_as_it_is_accepted_is_made_again():
    attempts = []

    async def serve(reader, writer):
        attempts.append(await reader.read(100))
        writer.write(CONNACK + b"\x30\x00")  # In one piece, so that the end is seen before the client is in use.
        writer.close()

    async def main():
        server = await asyncio.start_server(serve, "127.0.0.1", 0)
        async with server, running(BrokerAddress(*server.sockets[0].getsockname())):
            await until(lambda: len(attempts) > 1)

    asyncio.run(main())


def test_a_subscription_that_is_refused_once_is_asked_for_again():
    async def serve(reader, writer):
        await reader.read(100)
        writer.write(CONNACK)
        for grant in (b"\x80", b"\x01"):
            request = await reader.read(100)
            writer.write(b"\x90\x03" + request[2:4] + grant)
        await reader.read(100)
        writer.close()

    async def main():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            address = BrokerAddress(*server.sockets[0].getsockname())
            async with running(address, subscriptions=["a"]) as (connection, _):
                await until(connection.connected.is_set)

    asyncio.run(main())


@pytest.mark.parametrize("garbage", [b"\x30\xff\xff\xff\xff\x01", b"\x32\x03\x00\x09a", b"\x30\x00"])
def test_bytes_that_come_one_by_one_are_read_and_garbage_ends_the_connection(garbage):
    async def serve(reader, writer):
        await reader.read(100)
        for byte in CONNACK + b"\x31\x83\x01\x00\x01a" + b"x" * 128 + garbage:
            writer.write(bytes([byte]))
            await asyncio.sleep(0)
        await reader.read()
        writer.close()

    async def main():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            async with running(BrokerAddress(*server.sockets[0].getsockname())) as (connection, heard):
                await until(lambda: connection.last_fault)
            assert set(heard) == {("a", b"x" * 128, True)}

    asyncio.run(main())


def test_the_outbox_keeps_up_when_acknowledgements_queue_behind_a_crowd_of_messages():
    rounds = []

    async def serve(reader, writer):
        await reader.read(100)
        writer.write(CONNACK)
        while sum(rounds) < 3000:
            sent = await reader.read(1 << 20)
            numbers = [sent[start + 5 : start + 7] for start in range(0, len(sent), 7)]
            rounds.append(len(numbers))
            writer.write(b"\x30\x03\x00\x01a" * 1000 + b"".join(b"\x40\x02" + number for number in numbers))
        await reader.read(100)
        writer.close()

    async def main():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            async with running(BrokerAddress(*server.sockets[0].getsockname())) as (connection, heard):
                for _ in range(3000):
                    connection.send("b", b"")
                await connection.drained()
            assert len(heard) <= 4000  # So a message went out for nearly each that came in.

    asyncio.run(main())


def test_an_error_of_the_receiver_ends_the_run_and_its_message_comes_again():
    broker, options = MemoryBroker(), {"subscriptions": ["a"], "identifier": "x"}

    def fail(*_):
        raise OSError("the disk is full")

    async def main():
        failing = MqttConnection(broker.address, on_message=fail, **options)
        failing.send("a", b"samples")
        with pytest.raises(OSError, match="disk"):
            await failing.run()
        async with running(broker.address, **options) as (_, heard):
            await until(lambda: heard)

    asyncio.run(main())


def test_a_session_can_be_forgotten_before_the_run():
    broker, options = MemoryBroker(), {"subscriptions": ["a"], "identifier": "x", "defer_acks": True}

    async def main():
        async with running(broker.address, **options) as (connection, heard):
            connection.send("a", b"stale")
            await until(lambda: heard)
        await MqttConnection(broker.address, **options).forget_session()
        async with running(broker.address, **options) as (connection, heard):
            connection.send("a", b"new")
            await until(lambda: heard)
            assert heard[0][1] == b"new"

    asyncio.run(main())


def test_a_will_is_published_when_the_network_is_cut_and_not_after_a_clean_end():
    broker = MemoryBroker()
    network = MemoryBroker(broker.router)

    async def main():
        async with running(broker.address, subscriptions=["will"]) as (listener, heard):
            await listener.connected.wait()
            async with running(network.address, will=("will", b"left")) as (connection, _):
                await connection.connected.wait()
            async with running(network.address, will=("will", b"cut off")) as (connection, _):
                await connection.connected.wait()
                network.cut()
                await until(lambda: heard)
            assert [payload for _, payload, _ in heard] == [b"cut off"]

    asyncio.run(main())


class HastyLoop(asyncio.SelectorEventLoop):
    """An event loop whose clock moves only in `hurry`, which returns the seconds until the condition held."""

    now = 0.0

    def time(self):
        return self.now

    async def hurry(self, condition):
        start = self.now
        while not condition() and self.now - start < 600:
            self.now += 0.1
            await asyncio.sleep(0)
        return self.now - start


def test_pings_keep_an_idle_connection_and_find_a_dead_one_and_no_message_is_lost():
    broker = MemoryBroker()

    async def main():
        hurry = asyncio.get_running_loop().hurry
        async with running(broker.address, subscriptions=["a b"], identifier="x") as (connection, heard):
            await hurry(lambda: connection.last_fault)
            assert (connection.has_connected, connection.last_fault) == (True, None)
            broker.cut(silently=True)
            connection.send("a b", b"label")
            assert await hurry(lambda: connection.last_fault) < 32
            broker.restore()
            await hurry(lambda: heard)
            broker.cut()  # A hang-up makes it test the space in its topic, which this broker takes.
            broker.restore()
            connection.send("a b", b"next")
            await hurry(lambda: heard[-1][1] == b"next")
            assert {payload for _, payload, _ in heard} == {b"label", b"next"}

    with asyncio.Runner(loop_factory=HastyLoop) as runner:
        runner.run(main())
