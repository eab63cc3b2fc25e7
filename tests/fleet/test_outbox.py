"""A bucket's nights and triggers on their way into real PostgreSQL, through outages and kills."""

from dataclasses import replace
from datetime import datetime, time

import numpy as np
import pytest
from engines import cue
from live_runs import RATE
from postgres_server import PASSWORD
from servers import wait_until
from shard_owners import DEVICE, NIGHT, Owner, assert_undisturbed, ending, retained, stretch, undisturbed_labels

from streamsleep.cues.rules import Rule
from streamsleep.fleet.database import StoreSettings
from streamsleep.stages import SCORED_STAGES
from streamsleep.store import reader, records
from streamsleep.store.archive import open_archive
from streamsleep.stream.clock import Clock

ALWAYS = Rule(name="always", stages=frozenset(SCORED_STAGES))


class ShiftedClock(Clock):
    def __init__(self, unix_s):
        self.shift_s = unix_s - Clock().time()

    def unix(self, moment):
        return super().unix(moment) + self.shift_s


def stored_night(url):
    """Its state, labels, samples and triggers."""
    with open_archive(url) as archive:
        (stored,) = archive.nights()
        chunks = [chunk.samples[0] for chunk in reader.read_samples(archive.connection, stored)]
        labels = [(label.epoch, label.revision, label.stage) for label in archive.labels(stored)]
        triggers = reader.read_triggers(archive.connection, stored.id)
        return archive.state(stored), labels, np.concatenate([[], *chunks]), triggers


def is_stored(owner):
    wait_until(lambda: not len(owner.shard.outbox) and not owner.shard.connection.backlog, what="the database")


def assert_whole(url, *, with_samples=True):
    state, labels, samples, _ = stored_night(url)
    assert state == "finished"
    assert labels == sorted((label.epoch, label.revision, label.stage) for label in undisturbed_labels())
    np.testing.assert_array_equal(samples, NIGHT if with_samples else [])


@pytest.mark.parametrize("with_samples", [False, True])
def test_a_night_is_stored_whole_and_nothing_of_it_stays_waiting(
    mosquitto, phone, band, postgres_url, monkeypatch, with_samples
):
    monkeypatch.setattr(records, "MOST_ARRAY_BYTES", 20_000)  # Less than an epoch.
    with Owner(mosquitto, store=StoreSettings(postgres_url, with_samples)) as owner:
        band.send(DEVICE, stretch(0, 14, size=5000))
        phone.await_epoch(13)
        is_stored(owner)
        assert stored_night(postgres_url)[0] == "recording"
        band.send(DEVICE, stretch(14, 30, size=5000) + ending(30))
        assert_undisturbed(phone)
        owner.leave(finalise=True)
    assert_whole(postgres_url, with_samples=with_samples)
    assert not retained(mosquitto, "unsaved/#")


def test_ten_minutes_of_signal_without_a_database_and_kills_meanwhile_lose_nothing(
    mosquitto, phone, band, postgres, postgres_url, caplog
):
    options = {"store": StoreSettings(postgres_url, samples=True), "rules": [ALWAYS], "most_copied_bytes": 100_000}
    with Owner(mosquitto, **options) as first:
        band.send(DEVICE, stretch(0, 5))
        phone.await_epoch(4)
        is_stored(first)
        postgres.stop()
        try:
            band.send(DEVICE, stretch(5, 12.5))
            phone.await_epoch(11)
            wait_until(lambda: "cannot write to the night store" in caplog.text)
            first.__exit__()
            with Owner(mosquitto, **options) as second:
                band.send(DEVICE, stretch(12.5, 30) + ending(30))
                assert_undisturbed(phone)
                assert second.shard.meter.read().levels["unstored_parcels", ""] > 0
                postgres.start()
                is_stored(second)
        finally:
            if postgres.process.poll() is not None:
                postgres.start()
    assert_whole(postgres_url)
    assert stored_night(postgres_url)[3] == phone.on("trigger")
    assert "written again" in caplog.text
    assert PASSWORD not in caplog.text
    assert "lost" not in caplog.text


def test_labels_that_nobody_saw_do_not_reach_the_database(mosquitto, phone, band, postgres_url):
    store = StoreSettings(postgres_url, samples=True)
    with Owner(mosquitto, store=store) as first:
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
        is_stored(first)
        # It dies as it ends the night: the broker has the record of final labels, and not the checkpoint.
        link, write = first.shard.connection, first.shard.connection.store
        link.store = lambda _checkpoints: write({})
        reached = first.hang_in("release")
        first.call(lambda: first.shard.leave(finalise=True))
        assert reached.wait(60)
    with Owner(mosquitto, store=store) as second:
        band.send(DEVICE, stretch(14, 30) + ending(30))
        assert_undisturbed(phone)
        is_stored(second)
    assert_whole(postgres_url)


def test_rows_that_the_database_refuses_do_not_block_the_others(mosquitto, phone, band, postgres_url, caplog):
    with Owner(mosquitto, store=StoreSettings(postgres_url)) as owner:
        owner.call(lambda: owner.shard.outbox.handle(replace(cue("\0", 30.0), device=DEVICE)))
        band.send(DEVICE, stretch(0, 30) + ending(30))
        phone.final_stages(30)
        is_stored(owner)
    assert_whole(postgres_url, with_samples=False)
    assert "cannot be stored" in caplog.text


@pytest.mark.parametrize("sham", [None, 0.0], ids=["by labels", "by samples"])
def test_a_cues_count_and_cooldown_survive_kills_and_no_cue_is_repeated(mosquitto, phone, band, sham):
    rules = [replace(ALWAYS, cooldown_s=90, max_count=3, sham=sham)]
    for epoch in range(12):
        with Owner(mosquitto, rules=rules):
            band.send(DEVICE, stretch(epoch, epoch + 1, size=30 * RATE))
            phone.await_epoch(epoch)
    assert [(trigger["count"], trigger["at_s"]) for trigger in phone.on("trigger")] == [(1, 30), (2, 120), (3, 210)]


@pytest.mark.parametrize("is_heard", [True, False])
def test_an_alarm_that_falls_due_between_two_owners_rings_once(mosquitto, phone, band, is_heard):
    clock = ShiftedClock(datetime(2026, 3, 2, 6, 50).timestamp())
    rules = [Rule(name="wake", stages=frozenset(), opens=time(6, 30), closes=time(7), alarm=True, device=DEVICE)]
    with Owner(mosquitto, rules=rules, clock=clock):
        if is_heard:
            band.send(DEVICE, stretch(0, 1) + ending(1))
            phone.final_stages(1)
        wait_until(lambda: phone.on("alarm"))
    clock.shift_s += 11 * 60
    for _ in range(2):
        with Owner(mosquitto, rules=rules, clock=clock) as owner:
            wait_until(lambda: phone.on("trigger"), what="the alarm")
            owner.leave()
    with Owner(mosquitto, rules=rules, clock=clock, of="ben") as other:
        other.leave()
    assert len(phone.on("trigger")) == 1
    assert phone.on("trigger")[0].get("session") == ("night" if is_heard else None)
    assert len({alarm["id"] for message in phone.on("alarm") for alarm in message["alarms"]}) == 1
