"""Checks what must stay true in many short nights with faults: `simulated_nights.py [NIGHTS] [FIRST_SEED]`."""

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from simulation.night import simulate


def main(nights: str = "2000", first_seed: str = "0") -> int:
    faults, broken, started_s = Counter[str](), 0, time.process_time()
    for seed in range(int(first_seed), int(first_seed) + int(nights)):
        with tempfile.TemporaryDirectory() as folder:
            night = simulate(seed, Path(folder))
        faults.update(line.partition(": ")[2] for line in night.story)
        if night.broken:
            broken += 1
            print(f"seed {seed}: {'; '.join(night.story)}", *list(dict.fromkeys(night.broken))[:3], sep="\n  ")
    print(", ".join(f"{count} {fault}" for fault, count in sorted(faults.items())))
    print(f"{nights} nights in {time.process_time() - started_s:.0f} s of CPU, {broken} with a broken promise")
    return min(broken, 1)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
