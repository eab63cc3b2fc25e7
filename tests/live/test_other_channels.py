"""Channels that are kept and never scored."""

import logging
import time

import numpy as np
import pytest
from engines import new_engine, open_store
from live_runs import RATE, eeg, run, unique_name
from stored_nights import BEDTIME, MUSE, PSG, muse, psg, store_night, write_psg

from streamsleep import StreamsleepError, load_night, score
from streamsleep.fleet.checkpoint import Checkpoint
from streamsleep.fleet.journal import ShardJournal
from streamsleep.live.config import LiveConfig
from streamsleep.messages.events import Samples, Sink
from streamsleep.messages.packet import Packet, encode_binary
from streamsleep.offline.stored import list_nights, rescore
from streamsleep.scoring.model import shared_model
from streamsleep.sources.mqtt import MqttSource
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.layout import choose_layout
from streamsleep.stream.montage import choose_montage

EPOCH = 30 * RATE
START = 1.79e9


def send(engine, samples, first=0, unit="uV"):
    source = MqttSource(engine.accept, engine.admits)
    for index in range(0, samples.shape[1], 700):
        chunk = Chunk(samples[:, index : index + 700], RATE, first + index, unit)
        source.on_message("streamsleep/v1/band/eeg", encode_binary(Packet("night", chunk, channels=PSG)), False)
    assert not source.dropped
    engine.flush()


def test_every_channel_is_stored_in_the_order_of_the_stream_and_the_labels_stay(tmp_path):
    samples = psg(4)[:, : 4 * EPOCH - 3 * RATE]
    samples[:, 40 * RATE : 42 * RATE] = np.nan
    labels = store_night(tmp_path, samples, channels=PSG, participant="P01")
    assert labels == store_night(tmp_path, samples[1:5], channels=MUSE, session="only EEG")
    night = load_night(1, tmp_path)
    assert (night.channels, night.electrodes, night.participant) == (PSG, MUSE, "P01")
    assert night.kinds == ("eog", "eeg", "eeg", "eeg", "eeg", "emg", "motion")
    assert night.units == ("uV",) * 6 + ("",)
    np.testing.assert_array_equal(night.samples, samples)
    np.testing.assert_array_equal(night.epoch_channels(1), samples[:, EPOCH : 2 * EPOCH])
    again = load_night(rescore(night, tmp_path, shared_model(None, "cpu")), tmp_path)
    assert (again.stages, again.kinds, again.participant) == (night.stages, night.kinds, "P01")
    with pytest.raises(StreamsleepError, match='"ACC_X" is no voltage'):
        rescore(night, tmp_path, shared_model(None, "cpu"), ["ACC_X"])


@pytest.mark.parametrize("unit", ["mV", None])
def test_eog_follows_the_unit_of_the_eeg_and_motion_does_not(tmp_path, unit):
    class Witness(Sink):
        def wants_samples(self, device):
            return True

        def handle(self, event):
            if isinstance(event, Samples):
                seen.append(event.signals)

    samples, seen = psg(2), []
    sent = np.vstack([samples[:-1] / 1000, samples[-1:]])
    engine = new_engine(shared_model(None, "cpu"), [Witness()], store := open_store(tmp_path))
    send(engine, sent, unit=unit)
    engine.close()
    store.close()
    np.testing.assert_allclose(load_night(1, tmp_path).samples, samples, rtol=1e-6)
    np.testing.assert_allclose(np.hstack(seen)[:, -1000:], samples[:, -1000:], rtol=1e-6)


@pytest.mark.parametrize("later", [PSG, PSG[:-1], (*PSG, "ECG")])
def test_a_night_goes_on_after_a_crash_in_the_middle_of_an_epoch_with_the_channels_that_it_had(tmp_path, later):
    samples, cut = psg(3), 40 * RATE
    _, store = store_night(tmp_path, samples[:, :cut], channels=PSG, finish=False, start=START, participant="P01")
    store.close()
    rest = np.vstack([samples, samples[:1]])[: len(later), cut:]
    store_night(tmp_path, rest, channels=later, first=cut, start=START + 40)
    [night] = [load_night(row["night"], tmp_path) for row in list_nights(tmp_path)]
    samples[len(later) :, cut:] = np.nan
    np.testing.assert_array_equal(night.samples, samples)
    assert night.participant == "P01"


def test_another_participant_does_not_go_on_with_an_interrupted_night(tmp_path):
    stream = {"channels": MUSE, "session": None}
    store_night(tmp_path, muse(2), finish=False, start=START, participant="P01", **stream)[1].close()
    store_night(tmp_path, muse(2), start=START + 70, participant="P02", **stream)
    assert [(row["participant"], row["epochs"]) for row in list_nights(tmp_path)] == [("P01", 2), ("P02", 2)]


def test_a_checkpoint_hands_the_open_epoch_of_every_channel_to_the_next_worker():
    samples, cut, stored = psg(2), 40 * RATE, []
    first, second = (ShardJournal(shared_model(None, "cpu"), LiveConfig(), Clock(), stored.append) for _ in range(2))
    send(first.engine, samples[:, :cut])
    checkpoint, is_whole = first.checkpoint("band")
    second.take_over(Checkpoint.decode(checkpoint.encode()))
    send(second.engine, samples[:, cut:], cut)
    assert is_whole
    np.testing.assert_array_equal(np.hstack([chunk.samples for saved in stored for chunk in saved.samples]), samples)


def test_of_a_large_cap_the_eog_and_emg_are_kept_and_the_rest_is_named(tmp_path, caplog):
    names = (*(f"EEG {number}" for number in range(66)), "EOG", "Chin")
    with caplog.at_level(logging.WARNING):
        store_night(tmp_path, np.tile(eeg(1), (len(names), 1)), channels=names)
    assert load_night(1, tmp_path).channels == (*names[:62], "EOG", "Chin")
    assert 'left out: "EEG 62", "EEG 63", "EEG 64", "EEG 65"' in caplog.text


@pytest.mark.parametrize(
    ("stated", "kept"),
    [
        (("LOC-A2", "EEG", "microvolts"), ("LOC-A2", "eog", "uV", None)),
        (("X1", "EMG", "millivolts"), ("X1", "emg", "uV", 1000)),
        (("Right AUX", "EEG", "microvolts"), ("Right AUX", "misc", "uV", None)),
        (("Accel Z", None, "g"), ("Accel Z", "motion", "g", 1)),
        (("Pleth", None, "mV"), ("Pleth", "pulse", "mV", 1)),
        (("STI 014", "stim", "0"), ("STI 014", "trigger", "", 1)),
        (("Fpz", None, "kOhm"), ("Fpz (2)", "misc", "kOhm", 1)),
    ],
)
def test_a_channel_has_its_kind_from_its_name_or_its_type_and_only_biopotentials_become_microvolts(stated, kept):
    labels, kinds, units = zip(("Fpz", "EEG", "uV"), stated, strict=True)
    layout = choose_layout(labels, choose_montage(labels, kinds=kinds, groups=[0, 1]), kinds, units)
    assert (layout.names[1], layout.kinds[1], layout.units[1], layout.others[0].gain) == kept


@pytest.mark.parametrize(
    ("start", "index", "dated"), [(1.5e9, 0, 1.5e9), (1.5e9, 200_000, 1.5e9 + 200_000), (12.0, 0, None)]
)
def test_a_packets_start_dates_the_stored_night_unless_the_clock_was_never_set(tmp_path, caplog, start, index, dated):
    engine = new_engine(shared_model(None, "cpu"), [], store := open_store(tmp_path))
    packet = Packet("night", Chunk(eeg(2)[None], RATE, index * RATE), start=start)
    MqttSource(engine.accept, engine.admits).on_message("streamsleep/v1/band/eeg", encode_binary(packet), False)
    live_start = engine.sessions["band"].night.start
    engine.close()
    store.close()
    assert live_start == pytest.approx(time.time(), abs=600)
    assert load_night(1, tmp_path).start.timestamp() == pytest.approx(dated or live_start, abs=0.001)
    assert ("dated now" in caplog.text) == (dated is None)


@pytest.mark.parametrize("transport", ["lsl", "mqtt"])
def test_a_replayed_recording_is_stored_with_every_channel_in_its_unit(tmp_path, mosquitto, cli, transport):
    write_psg(path := tmp_path / "night.edf", samples := psg(3))
    name = unique_name()
    source, dating = (["--lsl-stream", name], []) if transport == "lsl" else (["--mqtt"], ["--keep-date"])
    with run(mosquitto, *source, "--store", tmp_path, "--participant", "P01", "--exit-when-idle", 2) as scorer:
        if transport == "mqtt":
            scorer.says("ready")
        replay = cli(
            "replay", path, "--to", transport, "--name", name, "--speed", "max", "--broker", mosquitto.url, *dating
        )
        assert (replay.returncode, scorer.wait()) == (0, 0)
    assert 'left out: "SpO2"' in replay.stderr
    night = load_night(1, tmp_path)
    assert (night.channels, night.units, night.participant) == (PSG, ("uV",) * 6 + ("g",), "P01")
    assert (night.kinds[-2:], night.stages) == (("emg", "motion"), score(path).stages)
    assert (night.start == BEDTIME.astimezone()) == bool(dating)
    np.testing.assert_allclose(night.samples, samples, atol=0.02)
