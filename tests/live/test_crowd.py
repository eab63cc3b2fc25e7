"""The engine with more devices than one tick looks at."""

from live_runs import RATE, eeg
from shard_owners import model

from streamsleep.live import engine as engine_module
from streamsleep.live.engine import Engine
from streamsleep.messages.news import State
from streamsleep.sources.delivery import Delivery
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock


class SetClock(Clock):
    moment = 0.0

    def now(self):
        return self.moment


def test_every_device_gets_its_turn_while_others_end_between_ticks(monkeypatch):
    monkeypatch.setattr(engine_module, "_SESSIONS_PER_TICK", 2)
    engine = Engine(model(), [], clock=(clock := SetClock()))

    def send(device, index, **options):
        engine.accept(Delivery(device, Chunk(eeg(1)[None, :RATE], RATE, index), ("EEG",), "night", **options))

    for device in "abcde":
        send(device, 0)
    clock.moment = 10.0
    engine.tick()
    assert [session.state for session in engine.sessions.values()] == [State.NO_SIGNAL] * 2 + [State.SCORING] * 3
    send("c", RATE, end=True)
    clock.moment = 20.0
    engine.tick()
    engine.tick()
    assert {device: session.state for device, session in engine.sessions.items()} == dict.fromkeys(
        "abde", State.NO_SIGNAL
    )
