"""The peak memory of `streamsleep nights export` to EDF: python -m benchmarks.export_memory [HOURS [CHANNELS]]

The night is noise at 256 Hz, and needs 5.5 MB of temporary disk for each hour of each channel.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamsleep.messages.events import NightInfo
from streamsleep.stages import EPOCH_S
from streamsleep.store.archive import missing_label
from streamsleep.store.database import connect
from streamsleep.store.records import SavedSession
from streamsleep.store.rows import write_record
from streamsleep.stream.chunk import Chunk

RATE_HZ = 256
REVISIONS = 3


def store_noise(folder: Path, hours: float, channels: int) -> None:
    night = NightInfo("band", "noise", 1.7e9, RATE_HZ, tuple(f"EEG {number}" for number in range(channels)), "none")
    samples = np.random.default_rng(0).normal(0, 30, (channels, EPOCH_S * RATE_HZ))
    with closing(connect(folder)) as connection:
        for epoch in range(round(hours * 3600 / EPOCH_S)):
            labels = [replace(missing_label(epoch), revision=revision) for revision in range(REVISIONS)]
            saved = SavedSession(night, {}, True, labels, [Chunk(samples, RATE_HZ, epoch * samples.shape[1])])
            with connection.transaction():
                write_record(connection, saved, "benchmark")


def main(hours: float = 8, channels: float = 4) -> None:
    with tempfile.TemporaryDirectory() as name:
        store_noise(Path(name), hours, int(channels))
        out = Path(name, "night.edf")
        export = subprocess.Popen(
            [sys.executable, "-m", "streamsleep", "nights", "export", "--store", name, "--out", out]
        )
        _, _, usage = os.wait4(export.pid, 0)
        peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
        cost = f"{peak_mb:.0f} MB at the peak, {usage.ru_utime + usage.ru_stime:.1f} s of processor time"
        print(f"{hours:g} h of {channels:g} channels, a file of {out.stat().st_size / 1e6:.0f} MB: {cost}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
