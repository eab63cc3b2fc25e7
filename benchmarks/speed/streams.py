"""How many 256 Hz streams in one-second chunks `dsp` and `scoring` sustain, with no transport."""

import time
import tracemalloc
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from benchmarks.rig import RATE_HZ, simulated_seconds
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import StreamState, score_epochs
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk

_SECONDS = 60


def measure(arguments: Namespace) -> Iterator[tuple[str, str]]:
    model, signal = Model(accelerator=arguments.accelerator), simulated_seconds(600)
    _play(model, signal, 10)
    for count in (1000, 10_000):
        tracemalloc.start()
        held = _play(model, signal, count, seconds=EPOCH_S + 1)
        memory_kb = tracemalloc.get_traced_memory()[0] / count / 1e3
        tracemalloc.stop()
        del held
        share = _play(model, signal, count)[0] / _SECONDS
        yield f"{count} streams", f"{share:.1%} of a core, so {count / share:,.0f} a core; {memory_kb:.1f} kB each"


def _play(model: Model, signal: np.ndarray, count: int, seconds: int = _SECONDS) -> tuple[float, object]:
    """CPU seconds, and the streams. Their epochs end at different moments, as in life."""
    streams = [(model.epocher(RATE_HZ), StreamState(model)) for _ in range(count)]
    for number, (epocher, _) in enumerate(streams):
        before = np.arange(number - number % EPOCH_S, number) % len(signal)  # Seconds that came again would be refused.
        epocher.push(Chunk(signal[before].reshape(1, -1), RATE_HZ, 0))
    started, scored = time.process_time(), 0
    for second in range(seconds):
        work = []
        for number, (epocher, state) in enumerate(streams):
            samples = signal[(number + second) % len(signal)][None]
            if epochs := epocher.push(Chunk(samples, RATE_HZ, epocher.position)):
                work.append((state, epochs))
        scored += sum(labels[0].quality == "ok" for labels in score_epochs(model, work))
    assert scored >= count * (seconds // EPOCH_S)
    return time.process_time() - started, streams
