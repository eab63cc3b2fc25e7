"""Stores nights as a live run does, without a process or a broker."""

import math
import time
from dataclasses import replace
from datetime import datetime

import edfio
import numpy as np
from engines import new_engine, open_store
from live_runs import RATE, eeg
from typer.testing import CliRunner

from streamsleep.cli.main import build_app
from streamsleep.messages.events import Labels, Sink
from streamsleep.scoring.model import shared_model
from streamsleep.sources.delivery import Delivery
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.layout import choose_layout
from streamsleep.stream.montage import choose_montage

MUSE = ("TP9", "AF7", "AF8", "TP10")
PSG = ("EOG left", *MUSE, "Chin", "ACC_X")
BEDTIME = datetime(2021, 3, 14, 23, 40)


class _Witness(Sink):
    def __init__(self):
        self.labels = []

    def handle(self, event):
        if isinstance(event, Labels) and event.late_s < math.inf:  # Otherwise they are an earlier night's, repeated.
            self.labels += event.labels


class _SteppedClock(Clock):
    def __init__(self, moment):
        self.moment = moment

    def now(self):
        return self.moment

    def unix(self, moment):
        return moment


def nights(*arguments, exit_code=0):
    """Runs `streamsleep nights`. Returns what it printed, with its complaint if it is meant to fail."""
    result = CliRunner().invoke(build_app("nights"), ["nights", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output if exit_code else result.stdout


def muse(epochs):
    """Simulated µV [4, n] for the electrodes of MUSE."""
    return np.array([eeg(epochs, seed) for seed in range(len(MUSE))])


def psg(epochs):
    """Simulated [7, n] for the channels of PSG."""
    eog, chin, motion = (eeg(epochs, seed) for seed in (7, 8, 9))
    return np.vstack([eog, muse(epochs), chin, motion / 1000]).astype("f4")


def write_psg(path, samples, start=BEDTIME):
    """With the EMG in mV, and a slower sensor."""
    units = {"Chin": ("mV", 1e-3), "ACC_X": ("g", 1)}
    signals = [
        edfio.EdfSignal(row * gain, RATE, label=name, physical_dimension=unit)
        for name, row in zip(PSG, samples.astype(float), strict=True)
        for unit, gain in [units.get(name, ("uV", 1))]
    ]
    signals.append(edfio.EdfSignal(np.linspace(90, 99, samples.shape[1] // RATE), 1, label="SpO2"))
    edfio.Edf(signals, recording=edfio.Recording(startdate=start.date()), starttime=start.time()).write(path)


def store_night(
    folder,
    samples,
    *,
    device="band",
    session="tonight",
    rate=RATE,
    model=None,
    finish=True,
    channels=("AF7",),
    start=None,
    first=0,
    **config,
):
    """NaN samples are never sent. Returns the labels that a subscriber saw, and the store unless it is finished.

    From a Unix time `start` on, the samples come at a headband's pace, with the `first` position; otherwise all come
    now. Without a `session` they are stamped, as by LSL.
    """
    witness, clock, samples = _Witness(), _SteppedClock(start or time.time()), np.atleast_2d(samples)
    engine = new_engine(shared_model(model, "cpu"), [witness], store := open_store(folder, clock), clock, **config)
    montage = choose_montage(channels) if len(channels) >= len(MUSE) else None
    layout = montage and choose_layout(channels, montage)
    for index in range(0, samples.shape[1], size := round(rate)):
        piece = samples[:, index : index + size]
        clock.moment += size / rate if start else 0
        if not np.isnan(piece).any():
            stamps = None if session else clock.moment + np.arange(piece.shape[1]) / rate
            chunk = Chunk(piece.copy(), rate, first + index)
            delivery = Delivery(device, chunk, channels, session, stamps, montage=montage, layout=layout)
            if layout and layout.others:
                chunk = replace(chunk, samples=piece[list(montage.rows)])
                delivery = replace(delivery, chunk=chunk, channels=montage.electrodes, others=layout.other_rows(piece))
            engine.accept(delivery)
    engine.flush()
    if not finish:
        engine.save(then=lambda: None)
        return witness.labels, store
    engine.close()
    store.close()
    return witness.labels
