import argparse
import os
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from benchmarks.events import agreement, cost, live, phase

PARTS = {"agreement": agreement, "phase": phase, "cost": cost, "live": live}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the detectors of events, and the cues that they time.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--minutes", type=float, default=15, help="how long the live part runs in real time")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {', '.join(unknown)}")
    if "STREAMSLEEP_TEST_DATA" not in os.environ:
        parser.error("name the folder of real EEG in STREAMSLEEP_TEST_DATA")
    arguments.ucddb = Path(os.environ["STREAMSLEEP_TEST_DATA"], "ucddb")
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    for name in arguments.parts or PARTS:
        for what, figure in PARTS[name].measure(arguments):
            print(f"{name:10} {what:44} {figure}", flush=True)


main()
