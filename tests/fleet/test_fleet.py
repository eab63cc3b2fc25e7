"""`streamsleep fleet` with real worker processes and real brokers."""

import json
import os
import signal
import threading

import numpy as np
import psutil
import pytest
from clusters import DaskCluster, Headbands, Scraper, frozen
from live_runs import EPOCH, Client, Command, eeg, final_stages, packets, score
from nats_cluster import NatsCluster
from postgres_server import PASSWORD
from servers import Mosquitto, wait_until

from streamsleep.messages import topics

pytest.importorskip("distributed")

DEVICES = [f"band-{number}" for number in range(4)]  # Debian's NATS 2.9 takes no dot in a topic.


def fleet(broker, *arguments, **options):
    return Command("fleet", "--broker", broker.url, "--metrics-port", 0, *arguments, **options)


def local_workers(command):
    return [child for child in psutil.Process(command.process.pid).children() if "spawn_main" in str(child.cmdline())]


def waits(command):
    return "buckets wait" in command.stderr


def play(bands, first, last):
    for epoch in range(first, last):
        for device in DEVICES:
            samples = eeg(24)[epoch % 24 * EPOCH :][:EPOCH]
            bands.send(device, packets(samples, first=epoch * EPOCH, size=EPOCH // 2))


class Stream:
    """The headbands go on sending, an epoch four times a second, whatever happens meanwhile."""

    def __init__(self, bands, phone):
        self.epochs, self._bands, self._phone, self._stop = 0, bands, phone, threading.Event()
        self._thread = threading.Thread(target=self._play, daemon=True)

    def _play(self):
        while not self._stop.wait(0.25 if self.epochs >= 12 else 0):
            play(self._bands, self.epochs, self.epochs + 1)
            self.epochs += 1

    def is_scored(self):
        """Wait for the label of an epoch that has not been sent yet."""
        coming = max(12, self.epochs + 1)
        for device in DEVICES:
            self._phone.await_epoch(coming, device)

    def __enter__(self):
        self._thread.start()
        self.is_scored()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()


def check_nights(phone, command, epochs, ending, *, is_exact=True):
    """Each device has one session and one final label for each epoch, which if `is_exact` is an undisturbed run's."""
    for device in DEVICES:
        phone.await_epoch(epochs - 1, device)
    os.killpg(command.process.pid, ending)  # To the workers too, as from a terminal or from systemd.
    assert command.wait() == 0
    undisturbed = final_stages(score(np.resize(eeg(24), epochs * EPOCH)))
    for device in DEVICES:
        stages = phone.final_stages(epochs, device)
        assert stages == undisturbed if is_exact else stages[-1] != "UNS"
        assert {label["session"] for label in phone.on("revision", device)} == {"night"}
        assert len({message["start"] for message in phone.on("hypnogram", device)}) == 1


def test_nights_go_on_and_are_stored_when_a_worker_is_killed_and_when_one_freezes_and_wakes(
    mosquitto, postgres_url, tmp_path, cli
):
    (rules := tmp_path / "rules.toml").write_text('[[rule]]\nname = "any"\nstage = ["W", "N2"]\nmax_count = 2')
    keeping = ["--store", postgres_url, "--store-samples", "--rules", rules]
    with (
        fleet(mosquitto, "--workers", 2, *keeping, start_new_session=True) as command,
        Client(mosquitto.port) as phone,
        Headbands(mosquitto.port) as bands,
    ):
        scraper = Scraper(command.says("ready: 2 worker"))
        family = [main := psutil.Process(command.process.pid), *main.children()]
        listening = {c.laddr.ip for process in family for c in process.net_connections() if c.status == "LISTEN"}
        assert listening == {"127.0.0.1"}
        with Stream(bands, phone) as stream:
            victim, sleeper = local_workers(command)
            victim.kill()
            command.says("is gone")
            stream.is_scored()
            wait_until(lambda: scraper.metric("workers") == 2 and scraper.health()[0] == 200, what="a new worker")
            with frozen(sleeper):
                command.says("does not answer")
                stream.is_scored()
            wait_until(lambda: scraper.metric("workers") == 2 and scraper.health()[0] == 200, what="the waking")
            stream.is_scored()
        wait_until(
            lambda: (
                scraper.metric("streams", state="scoring") + scraper.metric("streams", state="no signal")
                == len(DEVICES)
            )
        )
        assert scraper.metric("bucket_moves_total") >= 64
        assert scraper.metric("latency_seconds_count") > 0
        check_nights(phone, command, stream.epochs, signal.SIGINT)
    assert {len({cue["id"] for cue in phone.on("trigger", device)}) for device in DEVICES} == {2}
    listing = cli("nights", "--json", "--store", postgres_url)
    assert PASSWORD not in command.stderr + listing.stderr + listing.stdout
    nights = [(night["device"], night["state"], night["time_in_bed_min"]) for night in json.loads(listing.stdout)]
    assert sorted(nights) == [(device, "finished", stream.epochs / 2) for device in DEVICES]


def test_nights_go_on_when_a_node_of_a_nats_cluster_is_killed_and_then_a_worker(tmp_path):
    with NatsCluster(tmp_path) as nats, fleet(nats, "--workers", 2, start_new_session=True) as command:
        command.says("ready: 2 worker")
        # The worst one to lose is the node that leads the store of retained messages.
        leader = nats.logged(r"stream leader for '.G > .MQTT_rmsgs")[0]
        port = nats.ports[(leader + 1) % 3]
        with Client(port, identifier="phone") as phone, Headbands(port) as bands:
            with Stream(bands, phone) as stream:
                nats.kill(leader)
                stream.is_scored()
                local_workers(command)[0].kill()
                command.says("is gone")
                wait_until(lambda: command.stderr.rfind("ready") > command.stderr.find("is gone") or waits(command))
                if waits(command):  # By chance both nodes learned of retained messages through the dead one.
                    nats.start(leader)
                stream.is_scored()
            # While the nodes elect a leader, a packet can be held up for longer than a worker waits for it.
            check_nights(phone, command, stream.epochs, signal.SIGTERM, is_exact=False)


def test_a_stop_while_buckets_move_ends_their_nights_too(mosquitto):
    with (
        fleet(mosquitto, "--workers", 2, start_new_session=True) as command,
        Client(mosquitto.port) as phone,
        Headbands(mosquitto.port) as bands,
    ):
        scraper = Scraper(command.says("ready: 2 worker"))
        # One in every bucket, since any of them may be the ones that move.
        devices = list({topics.bucket(name): name for name in map(str, range(1000))}.values())
        for device in devices:
            bands.send(device, packets(eeg(1), size=EPOCH))
        for device in devices:
            phone.await_epoch(0, device)
        local_workers(command)[0].kill()
        wait_until(lambda: scraper.metric("bucket_moves_total") > topics.BUCKETS // 2, what="a move to the new worker")
        command.process.terminate()
        assert command.wait() == 0
        wait_until(lambda: all(map(phone.finals, devices)), what="a final label of each")


def test_on_an_existing_cluster_nothing_is_lost_when_a_worker_retires_or_the_coordinator_is_killed(mosquitto, tmp_path):
    with DaskCluster(tmp_path, 2) as dask, Client(mosquitto.port) as phone, Headbands(mosquitto.port) as bands:

        def score_up_to(first, last):
            play(bands, first, last)
            for device in DEVICES:
                phone.await_epoch(last - 1, device)

        with fleet(mosquitto, "--scheduler", dask.address) as first:
            first.says("ready: 2 worker")
            score_up_to(0, 6)
            dask.workers[0].terminate()
            dask.workers[0].wait()
            score_up_to(6, 12)
        score_up_to(12, 18)
        with fleet(mosquitto, "--scheduler", dask.address, "--exit-when-idle", 1.5) as second:
            second.says("ready")
            bands.send("stray", packets(eeg(1)), leaf="eeg")
            second.says('ignoring "stray"')
            play(bands, 18, 24)
            assert second.wait() == 0
        for device in DEVICES:
            assert phone.final_stages(24, device) == final_stages(score(eeg(24)))


def test_a_broker_that_refuses_is_one_line(tmp_path):
    with (
        Mosquitto(tmp_path, "allow_anonymous false") as broker,
        Command("fleet", "--broker", broker.url, "--workers", 1) as command,
    ):
        assert command.wait() == 1
        assert command.stderr.count("\n") == 1
        assert "refused us" in command.stderr


def test_without_dask_the_extra_is_named():
    with Command(
        "fleet", "--broker", "127.0.0.1:1", prelude="import sys; sys.modules['distributed'] = None"
    ) as command:
        assert command.wait() == 1
        assert "streamsleep[fleet]" in command.stderr
