"""The engine with many devices."""

from collections import Counter

import numpy as np
from engines import new_engine
from live_runs import RATE, SimulatedClock, eeg
from shard_owners import model

from streamsleep import Scorer
from streamsleep.messages.events import Labels, Sink, State
from streamsleep.sources.delivery import Delivery
from streamsleep.stream.chunk import Chunk


def test_every_device_gets_its_turn_while_others_end_between_ticks():
    engine = new_engine(model(), clock=(clock := SimulatedClock()))

    def send(device, index, **options):
        engine.accept(Delivery(device, Chunk(eeg(1)[None, :RATE], RATE, index), ("EEG",), "night", **options))

    def states():
        return Counter(session.state for session in engine.sessions.values())

    for number in range(600):
        send(str(number), 0)
    clock.moment = 10.0
    engine.tick()
    assert states().keys() == {State.NO_SIGNAL, State.SCORING}
    send("599", RATE, end=True)
    clock.moment = 20.0
    engine.tick()
    assert states() == {State.NO_SIGNAL: 599}


def test_epochs_that_are_judged_together_get_the_labels_that_each_would_get_alone():
    noise = np.random.default_rng(0).normal(0, 30, len(eeg(4))).astype(np.float32)
    signals = {
        "flat": (RATE, np.zeros_like(noise)),
        "sleeper": (RATE, eeg(4)),
        "slower": (RATE // 2, eeg(4)[::2].copy()),
        "off": (RATE, noise),
        "another": (RATE, eeg(8)[len(noise) :]),
    }
    heard = {device: [] for device in signals}

    class Subscriber(Sink):
        def handle(self, event):
            if isinstance(event, Labels):
                heard[event.night.device] += [(x.stage, x.quality, x.probabilities) for x in event.labels]

    engine = new_engine(model(), [Subscriber()])
    for device, (rate, samples) in signals.items():
        engine.accept(Delivery(device, Chunk(samples[None], rate, 0), ("EEG",), "night"))
    engine.close()
    for device, (rate, samples) in signals.items():
        scorer = Scorer(rate, model())
        assert heard[device] == [(x.stage, x.quality, x.probabilities) for x in scorer.push(samples) + scorer.finish()]
    assert {labels[0][1] for labels in heard.values()} == {"flat", "ok", "no_contact"}
