"""What is refused and warned of, in real recordings and in spoiled ones: `python -m benchmarks.contact.claims DATA`."""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

import streamsleep
from tests.signal_faults import FAULTS

_REAL = ("ucddb/nights", "ucddb/wake_and_deep", "awake_muse", "forehead")


def real(data: Path) -> None:
    for folder in _REAL:
        nights = [streamsleep.score(path) for path in sorted((data / folder).glob("*.edf"))]
        qualities = Counter(label.quality for night in nights for label in night.labels)
        warned = [(night.name, warning.kind) for night in nights for warning in night.warnings]
        print(f"{folder}, {len(nights)} recordings: {dict(qualities)}; warnings: {warned}")


def spoiled(data: Path) -> None:
    """The night's flat epochs are left out. A fault may stretch time, so stages are matched by their share of it."""
    whole = streamsleep.score(data / "ucddb/nights/ucddb022.edf")
    samples = np.concatenate([whole.epoch_samples(label.epoch) for label in whole.labels if label.quality == "ok"])
    clean = np.array([label.stage for label in streamsleep.score(samples, whole.rate_hz, unit="uV").labels])
    for name, fault in FAULTS.items():
        night = streamsleep.score(fault(samples.astype(float), whole.rate_hz), whole.rate_hz, unit="uV")
        stages = np.array([label.stage for label in night.labels])
        changed = (stages != clean[np.arange(len(stages)) * len(clean) // len(stages)]) & (stages != "UNS")
        kinds = ", ".join(warning.kind for warning in night.warnings)
        print(f"  {name:<42}refused {np.mean(stages == 'UNS'):4.0%}, other stage {changed.mean():4.0%}  {kinds}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    real(folder := parser.parse_args().data)
    spoiled(folder)
