"""The engine and the store in simulated time."""

import contextlib
import sqlite3

import numpy as np
import pytest
from engines import new_engine, open_store
from live_runs import EPOCH, RATE, SimulatedClock, eeg, final_stages, score

from streamsleep import StreamsleepError
from streamsleep.messages.events import Labels, Sink
from streamsleep.messages.payloads import summary_json
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.store.database import FILE_NAME, connect
from streamsleep.store.reader import read_labels, read_nights, read_samples
from streamsleep.stream.chunk import Chunk
from streamsleep.transport.address import BrokerAddress


class Bedroom(Sink):
    """Scorers that come and go on one store, and what their subscribers hear."""

    def __init__(self, folder):
        self.folder, self.clock, self.model = folder, SimulatedClock(), Model()
        self.labels, self.updates, self.store = [], [], None
        self.restart()

    def restart(self, after_s=0, broker="home"):
        """As after a kill: the engine is given no chance to end its nights."""
        if self.store:
            self.store.close()
        self.clock.moment += after_s
        self.store = open_store(self.folder, self.clock)
        self.engine = new_engine(self.model, [self], self.store, self.clock, broker=BrokerAddress(broker))

    def handle(self, event):
        if isinstance(event, Labels):
            self.hear(event)

    def hear(self, update):
        with contextlib.closing(connect(self.folder)) as connection:
            stored = read_nights(connection, session=update.night.session)[-1]
            assert all(label in read_labels(connection, stored.id) for label in update.labels), "published unstored"
        self.labels += update.labels
        self.updates.append(update)

    def wait(self, seconds, **conditions):
        for _ in range(seconds):
            self.clock.moment += 1
            self.engine.tick(**conditions)

    def send(self, samples, first=0, *, session="night", live=True, end=False, rate=RATE):
        for start in range(0, len(samples), RATE):
            self.wait(1 if live else 0)
            chunk = Chunk(samples[None, start : start + RATE], rate, first + start)
            stamps = None if session else self.clock.moment + np.arange(RATE) / RATE
            self.engine.accept(
                Delivery("band", chunk, ("EEG",), session, stamps, end=end and start + RATE >= len(samples))
            )
        self.engine.flush()

    def nights(self):
        with contextlib.closing(connect(self.folder)) as connection:
            return [
                (n, read_labels(connection, n.id), list(read_samples(connection, n))) for n in read_nights(connection)
            ]


@pytest.fixture
def bedroom(tmp_path):
    room = Bedroom(tmp_path)
    yield room
    room.store.close()


def test_a_backlog_after_silence_changes_no_label_but_is_stored(bedroom):
    bedroom.send(eeg(6)[:EPOCH])
    bedroom.wait(120)
    bedroom.send(eeg(6)[EPOCH : 5 * EPOCH], EPOCH, live=False)
    bedroom.send(eeg(6)[5 * EPOCH :], 5 * EPOCH)
    bedroom.engine.close()
    assert [stage == "UNS" for stage in final_stages(bedroom.labels)] == [False, True, True, True, False, False]
    np.testing.assert_array_equal(np.concatenate([chunk.samples[0] for chunk in bedroom.nights()[0][2]]), eeg(6))


def test_no_epoch_closes_while_the_scorer_itself_is_cut_off_for_an_hour(bedroom):
    bedroom.send(eeg(121)[:EPOCH])
    bedroom.wait(3600, listening=False)
    bedroom.wait(4)
    bedroom.send(eeg(121)[EPOCH:], EPOCH, live=False)
    bedroom.engine.close()
    assert final_stages(bedroom.labels) == final_stages(score(eeg(121)))
    assert bedroom.updates[1].late_s > 60


def test_a_device_that_pauses_its_count_comes_back_at_the_true_time(bedroom):
    bedroom.send(eeg(3)[:EPOCH])
    bedroom.wait(600)
    bedroom.send(eeg(3)[EPOCH:], EPOCH)
    assert [(label.epoch, label.quality) for label in bedroom.labels if label.status == "provisional"][-3:] == [
        (20, "missing"),
        (21, "ok"),
        (22, "ok"),
    ]


def test_the_summary_leaves_out_the_silence_after_the_band_came_off(bedroom):
    bedroom.send(eeg(4))
    bedroom.wait(600)
    assert len(bedroom.updates[-1].hypnogram) > 20
    assert summary_json(bedroom.updates[-1])["time_in_bed_min"] == 2


def test_a_kill_in_mid_epoch_keeps_the_start_of_that_epoch(bedroom):
    bedroom.send(eeg(3)[: 55 * RATE])
    bedroom.restart()
    bedroom.send(eeg(3)[55 * RATE :], 55 * RATE)
    bedroom.engine.close()
    assert {label.quality for label in bedroom.labels} == {"ok"}
    assert len(bedroom.nights()) == 1


@pytest.mark.parametrize(("away_s", "nights"), [(600, 1), (3 * 3600, 2)])
def test_an_lsl_stream_goes_on_after_a_crash_unless_it_is_another_night(bedroom, away_s, nights):
    bedroom.send(eeg(2), session=None)
    bedroom.restart(away_s)
    bedroom.send(eeg(2), session=None)
    bedroom.engine.close()
    assert [len(final_stages(labels)) for _, labels, _ in bedroom.nights()] == ([24] if nights == 1 else [2, 2])


@pytest.mark.parametrize("then", ["stop", "forget", "new session"])
def test_a_night_whose_device_never_returns_after_a_crash_is_finalised(bedroom, then):
    bedroom.send(eeg(3))
    bedroom.restart(7190)
    bedroom.wait(5)
    assert not final_stages(bedroom.labels)
    {
        "stop": bedroom.engine.close,
        "forget": lambda: bedroom.wait(10),
        "new session": lambda: bedroom.send(eeg(1)[:RATE], session="next"),
    }[then]()
    assert final_stages(bedroom.labels) == final_stages(score(eeg(3)))
    assert bedroom.nights()[0][0].finished


@pytest.mark.parametrize(
    ("delivered", "broker", "repeated"), [(False, "home", True), (True, "home", False), (False, "lab", False)]
)
def test_the_end_of_a_night_is_repeated_only_to_the_broker_that_missed_it(bedroom, delivered, broker, repeated):
    bedroom.send(eeg(3), end=True)
    bedroom.wait(1, delivered=delivered)
    bedroom.labels.clear()
    bedroom.restart(broker=broker)
    bedroom.wait(1)
    assert len(final_stages(bedroom.labels)) == (3 if repeated else 0)


def test_a_session_goes_on_after_a_clean_stop_and_its_final_labels_stand(bedroom):
    bedroom.send(eeg(5)[: 3 * EPOCH])
    bedroom.engine.close()
    stood = final_stages(bedroom.labels)
    bedroom.restart()
    bedroom.send(eeg(5)[3 * EPOCH :], 3 * EPOCH)
    bedroom.engine.close()
    ((_, labels, _),) = bedroom.nights()
    assert final_stages(labels)[:3] == stood and len(final_stages(labels)) == 5


def test_firmware_that_names_every_night_alike_still_gets_a_new_one(bedroom):
    for seed in range(2):
        bedroom.send(eeg(2, seed), end=True)
        bedroom.wait(3)
    assert [len(final_stages(labels)) for _, labels, _ in bedroom.nights()] == [2, 2]


def test_a_scorer_that_comes_late_keeps_the_devices_epoch_numbers(bedroom):
    bedroom.send(eeg(1), 100 * EPOCH)
    assert bedroom.updates[-1].hypnogram[:100] == "U" * 100 and bedroom.updates[-1].hypnogram[100] != "U"


def test_a_rate_that_changes_within_a_session_is_refused(bedroom):
    bedroom.send(eeg(1))
    with pytest.raises(StreamsleepError, match="changed within a session"):
        bedroom.send(eeg(1), EPOCH, rate=250)


def test_a_newer_store_is_refused_and_left_alone(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        connection.execute("PRAGMA user_version = 99")
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(StreamsleepError, match="version 99, newer"):
        open_store(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before
