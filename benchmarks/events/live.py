"""Real N3 in real time: by LSL into `streamsleep run`, and its triggers through Mosquitto to a subscriber."""

import bisect
import json
import time
from argparse import Namespace
from collections.abc import Iterator
from datetime import datetime

import numpy as np
import psutil

from benchmarks.events import ucddb
from benchmarks.rig import rig
from tests.wave_runs import circular_mean_and_deviation_deg, phase_errors

_RULE = '[[rule]]\nname = "cue"\non = "slow_wave"\nphase_deg = -30\ncooldown_s = 0.5\n'
_CHUNK = 6
_BACKLOG = 20 * ucddb.EPOCH  # Sent at once, so that the scorer knows the stage and the sleeper.
_SETTLING_S = 15


def measure(arguments: Namespace) -> Iterator[tuple[str, str]]:
    import pylsl

    samples, rate_hz = ucddb.read(ucddb.whole_night(arguments.ucddb))[0][ucddb.DEEP_SLEEP], ucddb.RATE_HZ
    end = min(len(samples), _BACKLOG + round(arguments.minutes * 60 * rate_hz))
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("waves", "EEG", 1, rate_hz, "float32", "waves"), max_buffered=1000)
    received, sent = [], []
    with rig() as parts:
        (rules := parts.folder / "rules.toml").write_text(_RULE)
        options = "--lsl-stream", "waves", "--unit", "uV", "--events", "--rules", str(rules)
        with (
            parts.running(*options, ready="reading") as scorer,
            parts.client("trigger", on_message=lambda _, text: received.append((time.time(), json.loads(text)))),
        ):
            began, lsl_began, process = time.time(), pylsl.local_clock(), psutil.Process(scorer.pid)
            outlet.push_chunk(samples[:_BACKLOG, None].astype("f4"), lsl_began)
            for index in range(_BACKLOG, end, _CHUNK):
                elapsed_s = (index + _CHUNK - _BACKLOG) / rate_hz
                time.sleep(max(0, began + elapsed_s - time.time()))
                sent.append(time.time())
                outlet.push_chunk(samples[index : index + _CHUNK, None].astype("f4"), lsl_began + elapsed_s)
                if elapsed_s < _SETTLING_S:
                    process.cpu_percent()
            busy_percent = process.cpu_percent()
    received = [(moment, trigger) for moment, trigger in received if moment > began + _SETTLING_S]
    fired, dues = ([datetime.fromisoformat(t[key]).timestamp() for _, t in received] for key in ("time", "due"))
    # The newest chunk is the cause unless the scorer is a whole chunk behind, so run this on an idle machine.
    causes = [sent[bisect.bisect(sent, moment + 0.001) - 1] for moment in fired]
    delays_ms = (np.array([moment for moment, _ in received]) - causes) * 1e3
    median, p99 = np.percentile(delays_ms, [50, 99])
    yield "from sending a chunk to having its trigger", f"median {median:.1f} ms, p99 {p99:.1f} ms, of {len(causes)}"
    errors = phase_errors(samples, rate_hz, np.array(dues) - began + _BACKLOG / rate_hz, -30)
    yield (
        "phase at the time that a cue is due",
        "mean {:+.0f}°, SD {:.0f}°".format(*circular_mean_and_deviation_deg(errors)),
    )
    yield "the whole scorer", f"{busy_percent:.1f}% of a core"
