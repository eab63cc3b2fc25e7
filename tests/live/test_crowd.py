"""The engine with more devices than one tick looks at."""

from collections import Counter

from engines import new_engine
from live_runs import RATE, SimulatedClock, eeg
from shard_owners import model

from streamsleep.messages.events import State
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
