"""Hand-overs of one bucket through real Mosquitto, cut off at chosen moments."""

import asyncio
import base64
import itertools
import random
import time

import numpy as np
import pytest
from clusters import Headbands
from live_runs import EPOCH, RATE, Client, eeg, final_stages, packets, score
from nats_cluster import one_nats_server
from servers import Mosquitto, wait_until
from shard_owners import DEVICE, NIGHT, Owner, assert_undisturbed, ending, retained, stretch

from streamsleep.fleet import bucket_connection
from streamsleep.fleet.bucket_connection import BucketConnection
from streamsleep.messages.packet import Packet, encode_binary
from streamsleep.messages.topics import bucket
from streamsleep.stream.chunk import Chunk

CHECKPOINT = f"streamsleep/fleet/v1/{bucket(DEVICE)}/device/{DEVICE}"


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_hand_over_in_mid_epoch_loses_neither_samples_nor_context(mosquitto, phone, band, is_killed):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
        band.send(DEVICE, stretch(14, 14.9, size=RATE))  # More than Mosquitto sends without an acknowledgement.
        first.has_heard(14.9 * EPOCH)
        if not is_killed:
            first.leave()
    band.send(DEVICE, stretch(14.9, 20))  # The broker keeps these for the next owner.
    with Owner(mosquitto) as second:
        band.send(DEVICE, stretch(20, 30) + ending(30))
        assert_undisturbed(phone)
        assert second.total("gap_seconds", "") == 0
        second.leave()
    assert not retained(mosquitto, "log/#")


def test_labels_that_were_stored_and_not_published_come_from_the_next_owner(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
        wait_until(lambda: not first.shard.connection.backlog)
        reached = first.hang_in("release")
        band.send(DEVICE, stretch(14, 15))
        assert reached.wait(60)
    assert max(label["epoch"] for label in phone.on("stage")) == 13
    with Owner(mosquitto):
        phone.await_epoch(14)
        band.send(DEVICE, stretch(15, 30) + ending(30))
        assert_undisturbed(phone)


def test_labels_that_were_not_stored_are_not_published_and_their_packets_come_again(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
        first.hang_in("store")
        band.send(DEVICE, stretch(14, 18))
        first.has_heard(18 * EPOCH)
    assert max(label["epoch"] for label in phone.on("stage")) == 13
    with Owner(mosquitto):
        band.send(DEVICE, stretch(18, 30) + ending(30))
        assert_undisturbed(phone)


@pytest.mark.parametrize("most_segments", [400, 0])
def test_owners_killed_at_random_moments_give_an_undisturbed_runs_labels(mosquitto, phone, band, most_segments):
    chance, sent = random.Random(most_segments), stretch(0, 30, size=500)
    for place in range(0, len(sent) - 1, 7):  # Some packets overtake others.
        sent[place : place + 2] = sent[place + 1], sent[place]
    for first in range(0, len(sent), 37):
        with Owner(mosquitto, most_segments=most_segments, more_segments_for_a_device=1):
            band.send(DEVICE, sent[first : first + 37])
            time.sleep(chance.expovariate(100))
    with Owner(mosquitto):
        band.send(DEVICE, ending(30))
        assert_undisturbed(phone)


def test_kills_change_no_label_of_a_headband_whose_electrodes_fail_in_turn(tmp_path):
    samples = np.stack([eeg(30, seed) for seed in range(4)]) / 1e6  # In volts, which it does not say.
    samples[0, 8 * EPOCH : 20 * EPOCH] = samples[2, 15 * EPOCH : 25 * EPOCH] = np.nan
    names = ("TP9", "AF7", "AF8", "TP10")
    sent = [
        encode_binary(Packet("night", Chunk(samples[:, start : start + 3000], RATE, start, None), channels=names))
        for start in range(0, 30 * EPOCH, 3000)
    ]

    def finals(packets_for_each_owner):
        with Mosquitto(tmp_path) as broker, Client(broker.port) as phone, Headbands(broker.port) as band:
            for first in range(0, len(sent), packets_for_each_owner):
                with Owner(broker) as owner:
                    band.send(DEVICE, sent[first : first + packets_for_each_owner])
                    owner.has_heard(min(30 * EPOCH, (first + packets_for_each_owner) * 3000))
            with Owner(broker) as last:
                last.has_heard(30 * EPOCH)
                last.leave(finalise=True)
            phone.final_stages(30)
        return [(label["channel"], label["stage"], label["confidence"]) for label in phone.finals().values()]

    undisturbed = finals(len(sent))
    assert len({channel for channel, _, _ in undisturbed}) > 1
    assert finals(9) == [(channel, stage, pytest.approx(share, abs=2e-4)) for channel, stage, share in undisturbed]


def test_packets_that_nats_repeats_behind_newer_ones_are_waited_for(tmp_path):
    with one_nats_server(tmp_path, ack_wait_s=5) as nats, Client(nats.port) as phone, Headbands(nats.port) as band:
        with Owner(nats) as first:
            band.send(DEVICE, stretch(0, 14))
            phone.await_epoch(13)
            first.hang_in("store")
            band.send(DEVICE, stretch(14, 16))
            first.has_heard(16 * EPOCH)
        band.send(DEVICE, stretch(16, 30))
        with Owner(nats):
            phone.await_epoch(29)
            band.send(DEVICE, ending(30))
            assert_undisturbed(phone)


def test_a_broker_that_sends_one_packet_at_a_time_is_not_kept_waiting(tmp_path):
    settings = "allow_anonymous true\nmax_inflight_messages 1"
    with Mosquitto(tmp_path, settings) as one, Client(one.port) as phone, Headbands(one.port) as band, Owner(one):
        band.send(DEVICE, stretch(0, 2, size=RATE // 2))  # At a packet a second, these would outlast the wait.
        phone.await_epoch(1)


def test_an_owner_that_wakes_after_a_take_over_gives_way_and_publishes_nothing(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
        waking = first.freeze_then_end_the_nights()  # Which makes epochs 4 to 13 final as they stand.
        with Owner(mosquitto):
            waking.set()
            assert isinstance(wait_until(lambda: first.error), bucket_connection.LeaseLost)
            assert first.shard.connection.backlog > 0
            band.send(DEVICE, stretch(14, 30) + ending(30))
            assert phone.final_stages(30) == final_stages(score(NIGHT))


def test_a_new_owner_that_the_living_old_one_cuts_off_before_its_claim_still_takes_over(mosquitto, monkeypatch):
    calls, before_sending = itertools.count(), BucketConnection.before_sending

    async def lose_the_first_race(connection):
        await before_sending(connection)
        if connection is not old.shard.connection and next(calls) == 1:  # It has just connected.
            await asyncio.to_thread(wait_until, lambda: old.shard.connection.reconnected)

    with Owner(mosquitto) as old:
        monkeypatch.setattr(BucketConnection, "before_sending", lose_the_first_race)
        with Owner(mosquitto) as new:
            assert new.error is None
            assert "another fleet" in str(wait_until(lambda: old.error))


def test_a_write_that_the_broker_acknowledged_slowly_is_repeated_first(mosquitto, phone, band, monkeypatch):
    with Owner(mosquitto) as owner:
        writes, store = [], owner.shard.connection.store
        owner.shard.connection.store = lambda checkpoints: writes.append(checkpoints) or store(checkpoints)
        with monkeypatch.context() as slow:
            slow.setattr(bucket_connection, "PROMPT_S", 0)
            band.send(DEVICE, stretch(0, 12, size=EPOCH))
            owner.has_heard(12 * EPOCH)
            before = len(writes)
            wait_until(lambda: len(writes) > before + 3)
            assert not phone.messages
        assert phone.final_stages(2) == final_stages(score(NIGHT))[:2]


def test_a_broker_that_forgot_everything_gets_the_checkpoints_again(mosquitto, phone, band):
    with Owner(mosquitto) as first:
        band.send(DEVICE, stretch(0, 14))
        phone.await_epoch(13)
        wait_until(lambda: not first.shard.connection.backlog)
        mosquitto.stop()
        mosquitto.start()
        wait_until(
            lambda: first.shard.connection.reconnected and not first.shard.connection.backlog, what="the reconnection"
        )
        # The backlog can be empty before the checkpoint is stored.
        wait_until(lambda: CHECKPOINT in retained(mosquitto, "device/#"), what="the checkpoint")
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
        wait_until(lambda: not first.shard.connection.backlog)
    with Owner(mosquitto):
        band.send(DEVICE, packets(eeg(1, seed=1)))
        wait_until(lambda: len(phone.on("hypnogram")[-1]["stages"]) == 1, what="the new night")


def test_a_damaged_checkpoint_costs_only_its_own_night(mosquitto, phone, band, caplog):
    band.publish(CHECKPOINT, b"SC\x01 not a checkpoint", retain=True)
    with Owner(mosquitto):
        band.send(DEVICE, stretch(0, 1))
        phone.await_epoch(0)
    assert 'cannot go on with the night of "anna"' in caplog.text


def test_a_night_goes_on_from_a_checkpoint_of_version_1(mosquitto, phone, band):
    written_by_that_version = (
        "U0MBagEAAHgBTVHLboMwEPyXPaOIJH2onHqJemoOveQQRWiBBawam9omVUrz7x07RGqkSMN6dnZndiajuj5QMVMjZ1ULFcTGMGXkxXtlDQo3"
        "CiqBHajr53z5rfKMHAcp+x8qNo9P8bvu0S/aU3Gk3e6NThkNthENnUZannR4tbqBvva6XBTNpHVGjVNtiH3HHEL4n05X6E3OWxcXBHkYpaGi"
        "Ze0lo6AG0cpg5ZlG61VI2262+QPW0OqMh4WZlEtIR2GybesFPiIcxSjTwRMm9cIO6nd7L4lcW9MqN8Sx4Hc8LjLgt8qwLvvLaGzneIDBwxq+"
        "omapubplMJOMtu4RT8qviwHvNzHewGHCSjQ6e1YxadYoO1zhFjvGpeGNmHiWfAUFcCuulIZXQe9Mh+Vhv76DzR1sF/Cxe08IG39NjNYLhtpP"
        "up6SBeX7f5mKgdHbOQDjw4w++x3REQ3sHF/S5DOkYpF+K7g+bnGs6x+gh7fxAQEB"
    )
    band.publish(CHECKPOINT, base64.b64decode(written_by_that_version), retain=True)
    with Owner(mosquitto):
        band.send(DEVICE, stretch(3, 5) + ending(5))
        wait_until(lambda: list(phone.finals()) == [2, 3, 4], what="the final labels")
        wait_until(lambda: phone.on("hypnogram")[-1]["final"] == 5)
    assert phone.on("hypnogram")[-1]["stages"].startswith("W1")


def test_the_checkpoints_of_a_newer_version_are_left_alone(mosquitto, band):
    band.publish(CHECKPOINT, b"SC\x7f from the future", retain=True)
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
