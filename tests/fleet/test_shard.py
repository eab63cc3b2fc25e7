"""Hand-overs of one bucket through real Mosquitto, cut off at chosen moments."""

import asyncio
import contextlib
import functools
import itertools
import random
import threading
import time

import pytest
from clusters import Headbands
from live_runs import EPOCH, RATE, Client, eeg, final_stages, packets, score
from servers import wait_until

from streamsleep.errors import StreamsleepError
from streamsleep.fleet import bucket_link
from streamsleep.fleet.shard import Shard, ShardSettings
from streamsleep.live.warm_up import load_live_model
from streamsleep.messages.packet import Packet, encode_binary
from streamsleep.messages.topics import bucket
from streamsleep.stream.chunk import Chunk
from streamsleep.transport.address import parse_broker

DEVICE = "anna"
CHECKPOINT = f"streamsleep/fleet/v1/{bucket(DEVICE)}/device/{DEVICE}"
NIGHT = eeg(30)
GENERATIONS = itertools.count(1)
model = functools.cache(lambda: load_live_model(None, "cpu"))


class Owner:
    """A shard in a thread. Leaving the block kills it."""

    def __init__(self, broker, *, has_room=lambda: True):
        self.error, self.shard = None, None
        arguments = model(), ShardSettings(parse_broker(broker.url)), bucket(DEVICE), next(GENERATIONS), has_room
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run(arguments)), daemon=True)

    async def _run(self, arguments):
        self._loop, self._task, self.shard = asyncio.get_running_loop(), asyncio.current_task(), Shard(*arguments)
        try:
            await self.shard.run()
        except (StreamsleepError, asyncio.CancelledError) as error:
            self.error = error

    def __enter__(self):
        self._thread.start()
        wait_until(lambda: self.error or (self.shard and self.shard.is_serving), what="the take-over")
        return self

    def __exit__(self, *_):
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()

    def leave(self, **options):
        self._loop.call_soon_threadsafe(functools.partial(self.shard.leave, **options))
        self._thread.join()

    def freeze_then_end_the_nights(self):
        waking = threading.Event()
        self._loop.call_soon_threadsafe(lambda: waking.wait(90) and self.shard.engine.close())
        return waking

    def hang_in(self, step):
        """Returns an event that is set once the shard has come to that step."""
        reached = threading.Event()

        async def hang(*_):
            reached.set()
            await asyncio.Event().wait()

        setattr(self.shard.link, step, hang)
        return reached

    def has_heard(self, position):
        sessions = self.shard.engine.sessions
        wait_until(lambda: DEVICE in sessions and sessions[DEVICE].timeline.position >= position, what="the samples")

    def total(self, *key):
        return self.shard.meter.read().totals[key]


def stretch(first, last, **options):
    start, end = round(first * EPOCH), round(last * EPOCH)
    return packets(NIGHT[start:end], first=start, size=15 * RATE, **options)


def ending(epochs):
    return [encode_binary(Packet("night", Chunk(NIGHT[None, :0], RATE, epochs * EPOCH), end=True))]


@pytest.fixture(autouse=True)
def _one_node_needs_no_time_to_settle(monkeypatch):
    monkeypatch.setattr(bucket_link, "_SETTLE_S", 0.01)


@pytest.fixture
def phone(mosquitto):
    with Client(mosquitto.port) as client:
        yield client


@pytest.fixture
def band(mosquitto):
    with Headbands(mosquitto.port) as headbands:
        yield headbands


def test_a_hand_over_in_mid_epoch_loses_neither_samples_nor_context(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14.5))
        first.has_heard(14.5 * EPOCH)
        first.leave()
    band.send(DEVICE, stretch(14.5, 20))  # The broker keeps these for the next owner.
    with Owner(mosquitto) as second:
        band.send(DEVICE, stretch(20, 30) + ending(30))
        assert phone.final_stages(30) == final_stages(score(NIGHT))
        assert second.total("gap_seconds", "") == 0
    alone = {label.epoch: label for label in score(NIGHT) if label.status == "provisional"}
    assert all(abs(label["confidence"] - alone[label["epoch"]].confidence) < 0.03 for label in phone.on("stage"))


def test_labels_that_were_stored_and_not_published_come_from_the_next_owner(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
        wait_until(lambda: not first.shard.link.backlog)
        reached = first.hang_in("release")
        band.send(DEVICE, stretch(14, 15))
        assert reached.wait(60)
    assert max(label["epoch"] for label in phone.on("stage")) == 13
    with Owner(mosquitto):
        phone.await_epoch(14)
        band.send(DEVICE, stretch(15, 30) + ending(30))
        stages = phone.final_stages(30)
    alone = score(NIGHT)
    (owed,) = {label["confidence"] for label in phone.on("stage") if label["epoch"] == 14}
    assert owed == next(label.confidence for label in alone if label.epoch == 14)
    # The filters start afresh after a kill, which may tip a close call.
    assert "UNS" not in stages
    assert sum(ours != theirs for ours, theirs in zip(stages, final_stages(alone), strict=True)) <= 3


def test_labels_that_were_not_stored_are_never_published_and_their_epochs_become_unscored(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
        first.hang_in("store")
        band.send(DEVICE, stretch(14, 18))
        first.has_heard(18 * EPOCH)
    with Owner(mosquitto):
        band.send(DEVICE, stretch(18, 30) + ending(30))
        stages = phone.final_stages(30)
    assert [epoch for epoch, stage in enumerate(stages) if stage == "UNS"] == [14, 15, 16, 17]
    assert {label["stage"] for label in phone.on("stage") if 14 <= label["epoch"] < 18} == {"UNS"}


def test_owners_killed_at_random_moments_change_no_final_label_and_leave_no_epoch_out(mosquitto, phone, band):
    chance = random.Random(0)
    for first in range(0, 120, 3):
        with Owner(mosquitto):
            band.send(DEVICE, packets(NIGHT[first % 30 * EPOCH :][: 3 * EPOCH], first=first * EPOCH, size=EPOCH))
            time.sleep(chance.expovariate(100))
    with Owner(mosquitto) as last:
        band.send(DEVICE, packets(NIGHT[:EPOCH], first=120 * EPOCH, size=EPOCH))
        phone.await_epoch(120)
        last.leave(finalise=True)
    assert set(phone.final_stages(121)) - {"UNS"}


def test_an_owner_that_wakes_after_a_take_over_gives_way_and_publishes_nothing(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
        waking = first.freeze_then_end_the_nights()  # Which makes epochs 4 to 13 final as they stand.
        with Owner(mosquitto):
            waking.set()
            assert isinstance(wait_until(lambda: first.error), bucket_link.Deposed)
            assert first.shard.link.backlog > 0
            band.send(DEVICE, stretch(14, 30) + ending(30))
            assert phone.final_stages(30) == final_stages(score(NIGHT))


def test_a_write_that_the_broker_acknowledged_slowly_is_repeated_first(mosquitto, phone, band, monkeypatch):
    with Owner(mosquitto) as owner:
        writes, store = [], owner.shard.link.store
        owner.shard.link.store = lambda checkpoints: writes.append(checkpoints) or store(checkpoints)
        with monkeypatch.context() as slow:
            slow.setattr(bucket_link, "PROMPT_S", 0)
            band.send(DEVICE, stretch(0, 12))
            owner.has_heard(12 * EPOCH)
            before = len(writes)
            wait_until(lambda: len(writes) > before + 3)
            assert not phone.messages
        assert phone.final_stages(2) == final_stages(score(NIGHT))[:2]


def test_a_broker_that_forgot_everything_gets_the_checkpoints_again(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
        wait_until(lambda: not first.shard.link.backlog)
        mosquitto.stop()
        mosquitto.start()
        wait_until(lambda: first.shard.link.reconnected and not first.shard.link.backlog, what="the checkpoints")
    with Owner(mosquitto):
        band.send(DEVICE, stretch(14, 30) + ending(30))
        assert phone.final_stages(30) == final_stages(score(NIGHT))


def test_a_silent_device_gets_its_final_labels_from_the_next_owner(mosquitto, phone, band):
    with Owner(mosquitto):
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
    with Owner(mosquitto) as second:
        second.leave(finalise=True)
    assert phone.final_stages(14) == final_stages(score(NIGHT[: 14 * EPOCH]))
    wait_until(lambda: phone.states()[-1] == "offline")


def test_a_night_goes_on_after_the_fleet_was_stopped(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14.5))
        first.has_heard(14.5 * EPOCH)
        first.leave(finalise=True)
    phone.final_stages(14)
    with Owner(mosquitto):
        band.send(DEVICE, stretch(14.5, 30) + ending(30))
        assert phone.final_stages(30)[14:] == final_stages(score(NIGHT))[14:]


def test_repeated_packets_of_finished_nights_do_not_start_them_again(mosquitto, phone, band):
    with Owner(mosquitto):
        band.send(DEVICE, stretch(0, 14) + ending(14) + stretch(0, 1, session="nap"))
        wait_until(lambda: any(label["session"] == "nap" for label in phone.on("stage")))
    with Owner(mosquitto):
        band.send(DEVICE, stretch(5, 8) + stretch(0, 1) + stretch(1, 2, session="nap"))
        wait_until(lambda: any((label["session"], label["epoch"]) == ("nap", 1) for label in phone.on("stage")))
    assert phone.final_stages(14) == final_stages(score(NIGHT[: 14 * EPOCH]))


def test_a_device_whose_sessions_have_one_name_can_start_its_next_night_at_once(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 4) + ending(4))
        phone.final_stages(4)
        wait_until(lambda: not first.shard.link.backlog)
    with Owner(mosquitto):
        band.send(DEVICE, packets(eeg(1, seed=1)))
        wait_until(lambda: len(phone.on("hypnogram")[-1]["stages"]) == 1, what="the new night")


def test_a_damaged_checkpoint_costs_only_its_own_night(mosquitto, phone, band, caplog):
    band.publish(CHECKPOINT, b"SC\x01 not a checkpoint", retain=True)
    with Owner(mosquitto):
        band.send(DEVICE, stretch(0, 1))
        phone.await_epoch(0)
    assert 'cannot go on with the night of "anna"' in caplog.text


def test_the_checkpoints_of_a_newer_version_are_left_alone(mosquitto, band):
    band.publish(CHECKPOINT, b"SC\x02 from the future", retain=True)
    with Owner(mosquitto) as owner:
        assert "Upgrade" in str(owner.error)


def test_a_checkpoint_that_the_broker_lost_is_waited_for_and_reported(mosquitto, phone, band, caplog):
    with Owner(mosquitto):
        band.send(DEVICE, stretch(0, 1))
        phone.await_epoch(0)
    band.publish(CHECKPOINT, b"", retain=True)
    with Owner(mosquitto):
        assert "the broker has lost 1 checkpoints" in caplog.text


def test_a_device_on_the_wrong_bucket_is_told_its_own(mosquitto, band, caplog):
    with Owner(mosquitto) as owner:
        band.send("ben", stretch(0, 0.5), leaf=f"eeg/{bucket(DEVICE)}")
        wait_until(lambda: f"its bucket is eeg/{bucket('ben')}" in caplog.text)
        assert not owner.shard.engine.sessions


def test_a_full_worker_still_takes_over_nights_in_progress(mosquitto, phone, band):
    neighbour = next(name for number in itertools.count() if bucket(name := f"band{number}") == bucket(DEVICE))
    with Owner(mosquitto):
        band.send(DEVICE, stretch(0, 1))
        phone.await_epoch(0)
    with Owner(mosquitto, has_room=lambda: False) as full:
        band.send(neighbour, stretch(0, 1))
        band.send(DEVICE, stretch(1, 2))
        phone.await_epoch(1)
        assert full.total("dropped_packets", "too_many_devices") == 2
