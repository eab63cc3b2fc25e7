"""The processor time of events and a slow-wave rule together, apart from scoring and transport."""

import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
from scipy.signal import resample_poly

from benchmarks.events import ucddb
from streamsleep.messages.events import Samples
from tests.wave_runs import WaveRun, wave_rule

_EPOCHS = 20


def measure(arguments: Namespace) -> Iterator[tuple[str, str]]:
    samples = ucddb.read(ucddb.whole_night(arguments.ucddb))[0][ucddb.DEEP_SLEEP][-_EPOCHS * ucddb.EPOCH :]
    for rate_hz, size in ((256, 12), (256, 1), (1000, 10)):
        run, times_ms = WaveRun(rate_hz, wave_rule()), []

        def timed(event, handle=run.engine.handle, times_ms=times_ms):
            began = time.thread_time()
            handle(event)
            if isinstance(event, Samples):
                times_ms.append((time.thread_time() - began) * 1e3)

        run.engine.handle, resampled = timed, resample_poly(samples, rate_hz, ucddb.RATE_HZ)
        began = time.thread_time()
        run.play(resampled, "N3", chunk_s=size / rate_hz)
        share, p99 = (time.thread_time() - began) / (30 * _EPOCHS), np.percentile(times_ms, 99)
        yield f"{rate_hz} Hz in chunks of {size}", f"{share:.2%} of a core; a chunk's p99 is {p99:.2f} ms"
