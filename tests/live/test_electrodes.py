"""A headband with four electrodes, one of which comes loose."""

import contextlib

import edfio
import numpy as np
import pytest
from engines import new_engine, open_store
from live_runs import EPOCH, RATE, Client, Command, SimulatedClock, csv_rows, eeg, run, unique_name
from servers import wait_until

from streamsleep.messages.events import Contact, Labels, Samples, Sink
from streamsleep.offline.recording import score_chunks
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import Montage, choose_montage

MUSE = ("TP9", "AF7", "AF8", "TP10")
MONTAGE = choose_montage(MUSE)


@pytest.fixture(scope="module")
def model():
    return Model()


@pytest.fixture(scope="module")
def band():
    samples = np.array([eeg(20, seed) for seed in range(4)])
    samples[1, 6 * EPOCH : 10 * EPOCH] = np.random.default_rng(0).normal(0, 40, 4 * EPOCH)
    return samples


class Witness(Sink):
    wants_contact = True

    def __init__(self):
        self.clock, self.labels, self.contacts, self.signals = SimulatedClock(), [], [], []

    def wants_samples(self, device):
        return True

    def handle(self, event):
        match event:
            case Labels():
                self.labels += [label for label in event.labels if label not in self.labels]
            case Contact():
                self.contacts.append((self.clock.moment, event))
            case Samples():
                self.signals.append(event)

    def play(self, engine, samples, start, end, *, size=2 * RATE, montage=MONTAGE):
        for index in range(start, end, size):
            chunk = Chunk(samples[:, index : min(end, index + size)], RATE, index)
            self.clock.moment = chunk.end / RATE
            engine.accept(Delivery("band", chunk, montage.electrodes, "night", montage=montage))
            engine.tick()


def test_a_live_run_that_crashes_during_a_fallback_gives_the_labels_of_score(model, band, tmp_path):
    witness, crash = Witness(), 11 * EPOCH
    for start, end in ((0, crash), (crash, band.shape[1])):
        with contextlib.closing(open_store(tmp_path, witness.clock)) as store:
            engine = new_engine(model, [witness], store, clock=witness.clock)
            witness.play(engine, band, start, end, size=1777)
            if end != crash:
                engine.close()
    offline = score_chunks(model, [Chunk(band, RATE, 0)], RATE, montage=MONTAGE)
    assert [(x.epoch, x.status, x.stage, x.channel) for x in witness.labels] == [
        (x.epoch, x.status, x.stage, x.channel) for x in offline
    ]
    channels = [label.channel for label in offline if label.status == "final"]
    assert channels == ["AF7-TP9"] * 6 + ["AF8-TP10"] * 7 + ["AF7-TP9"] * 7


def test_the_loose_electrode_is_named_within_seconds_and_the_signal_follows_the_choice(model, band):
    witness = Witness()
    witness.play(new_engine(model, [witness], clock=witness.clock), band, 0, 8 * EPOCH)
    assert witness.contacts[0][0] <= 6
    assert {contact.electrodes["AF7"] for at, contact in witness.contacts if 170 < at <= 180} == {"ok"}
    assert "ok" not in {contact.electrodes["AF7"] for at, contact in witness.contacts if at >= 192}
    assert witness.contacts[-1][1].electrodes["TP9"] == "ok"
    last = witness.signals[-1]
    assert last.channel == "AF8-TP10"
    np.testing.assert_allclose(last.chunk.samples[0], (band[2] - band[3])[last.chunk.index : last.chunk.end], atol=1e-3)


def test_a_night_that_kept_one_derivation_goes_on_when_all_electrodes_come(model, band, tmp_path):
    witness, pair = Witness(), band[2:3] - band[3:]
    with contextlib.closing(open_store(tmp_path, witness.clock)) as store:
        engine = new_engine(model, [witness], store, clock=witness.clock)
        witness.play(engine, pair, 0, 3 * EPOCH, montage=Montage.plain(["AF8-TP10"]))
    with contextlib.closing(open_store(tmp_path, witness.clock)) as store:
        witness.play(new_engine(model, [witness], store, clock=witness.clock), band, 3 * EPOCH, 5 * EPOCH)
    newest = [(label.epoch, label.channel, label.quality) for label in witness.labels if label.status == "provisional"]
    assert newest == [(epoch, "AF8-TP10", "ok") for epoch in range(5)]


def test_a_real_muse_over_lsl_is_scored_through_the_loss_of_an_electrode(shared_data, mosquitto, cli, tmp_path):
    recording, name = edfio.read_edf(shared_data / "awake_muse" / "muse01a.edf"), unique_name()
    loose = recording.get_signal("AF7")
    nothing = np.resize(edfio.read_edf(shared_data / "open_input" / "muse01.edf").signals[0].data, len(loose.data))
    loose.update_data(np.concatenate([loose.data[: 2 * EPOCH], nothing[2 * EPOCH :]]))
    recording.write(path := tmp_path / "muse.edf")
    assert cli("score", path, "--out", tmp_path / "muse.csv").returncode == 0
    scored = [(row["stage"], row["channel"]) for row in csv_rows(tmp_path / "muse.csv")]
    assert scored == [("W", "AF7-TP9")] * 2 + [("W", "AF8-TP10")] * (len(scored) - 2)
    with Client(mosquitto.port) as client, run(mosquitto, "--lsl-stream", name, "--exit-when-idle", 3) as scorer:
        with Command("replay", path, "--to", "lsl", "--name", name, "--speed", "max") as replay:
            assert (replay.wait(), scorer.wait()) == (0, 0)
        wait_until(lambda: len(client.finals()) == len(scored))
        assert [(label["stage"], label["channel"]) for label in client.finals().values()] == scored
        assert client.on("contact")[-1]["electrodes"]["AF7"] == "no_contact"
