"""One cancellation ends a connection, whenever it comes, and leaves nothing behind."""

import asyncio
import gc
import itertools
import socket
import subprocess
import threading

import psutil
import pytest
from memory_broker import MemoryBroker
from servers import Mosquitto, system_program

from streamsleep.errors import StreamsleepError
from streamsleep.transport.address import BrokerAddress, parse_broker
from streamsleep.transport.mqtt.connection import MqttConnection


@pytest.fixture
def encrypted(tmp_path):
    key, certificate = tmp_path / "tls.key", tmp_path / "tls.crt"
    request = ["req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=x", "-keyout", key, "-out", certificate]
    subprocess.run([system_program("openssl"), *request, "-addext", "subjectAltName=IP:127.0.0.1"], check=True)
    with Mosquitto(tmp_path, f"allow_anonymous true\ncertfile {certificate}\nkeyfile {key}") as broker:
        yield parse_broker(f"mqtts://127.0.0.1:{broker.port}", certificate)


def cancel_at_every_turn(address, is_far_enough=lambda connection, turns: not connection.backlog, meanwhile=None):
    def open_sockets():
        return {(c.fd, c.laddr) for c in psutil.Process().net_connections("tcp")}

    async def main():
        stray, sockets, threads = [], open_sockets(), set(threading.enumerate())
        asyncio.get_running_loop().set_exception_handler(lambda _, context: stray.append(context))
        for turns in itertools.count():
            connection = MqttConnection(address, subscriptions=["a"], will=("will", b"gone"), quiet=True)
            connection.send("a", b"x")
            running = asyncio.create_task(connection.run())
            for _ in range(turns):
                await asyncio.sleep(0.0001)
            if meanwhile is not None:
                meanwhile()
            running.cancel()
            await asyncio.wait([running], timeout=30)
            assert running.cancelled(), turns
            assert asyncio.all_tasks() == {asyncio.current_task()}
            assert open_sockets() <= sockets, turns
            assert set(threading.enumerate()) <= threads
            if is_far_enough(connection, turns):
                break
        gc.collect()
        assert not stray

    asyncio.run(main())


def test_a_connection_ends_at_any_step_of_connecting_and_sending(mosquitto):
    cancel_at_every_turn(parse_broker(mosquitto.url))


def test_an_encrypted_connection_ends_at_any_step(encrypted):
    cancel_at_every_turn(encrypted)


def test_a_connection_ends_while_nothing_listens(free_port):
    cancel_at_every_turn(BrokerAddress(port=free_port), lambda connection, _: connection.last_fault)


@pytest.mark.parametrize("tls", [False, True])
def test_a_connection_ends_while_the_broker_says_nothing(tls):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        cancel_at_every_turn(BrokerAddress(*mute.getsockname(), tls=tls), lambda _, turns: turns == 6)


def test_a_connection_ends_when_it_breaks_in_the_same_moment():
    broker = MemoryBroker()
    cancel_at_every_turn(broker.address, meanwhile=broker.restart)


def test_a_name_server_that_does_not_answer_does_not_hold_up_the_end(monkeypatch):
    asked, released = threading.Event(), threading.Event()

    def look_up(*_, flags=0, **__):
        if not flags & socket.AI_NUMERICHOST:
            asked.set()
            released.wait()
        raise socket.gaierror

    async def main():
        running = asyncio.create_task(MqttConnection(BrokerAddress("localhost")).run())
        await asyncio.to_thread(asked.wait)
        running.cancel()
        await asyncio.wait([running])
        return running.cancelled()

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    try:
        assert asyncio.run(main())
    finally:
        released.set()


def test_an_untrusted_certificate_ends_the_run_with_advice(encrypted):
    with pytest.raises(StreamsleepError, match=r"not trusted \(self.signed certificate\).*--ca-file"):
        asyncio.run(MqttConnection(BrokerAddress(port=encrypted.port, tls=True)).run())
