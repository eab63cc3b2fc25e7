import argparse
import os
import platform
from pathlib import Path

# One core, for us and for YASA alike. Set before NumPy and LightGBM load.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from benchmarks.speed import latency, launch, load, night, streams

PARTS = {"night": night, "streams": streams, "launch": launch, "latency": latency, "load": load}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure streamsleep's speed and memory.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    usual = Path(os.environ.get("STREAMSLEEP_TEST_DATA", "."), "ucddb", "nights", "ucddb022.edf")
    parser.add_argument("--night", type=Path, default=usual, help="default: ucddb022 in $STREAMSLEEP_TEST_DATA")
    parser.add_argument("--accelerator", choices=["cpu", "cuda"], default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {', '.join(unknown)}")
    if "night" in (arguments.parts or PARTS) and not arguments.night.is_file():
        parser.error("name a recording with --night, or set STREAMSLEEP_TEST_DATA")
    print(f"{platform.platform()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}, {arguments.accelerator}")
    for name in arguments.parts or PARTS:
        for what, figure in PARTS[name].measure(arguments):
            print(f"{name:8} {what:62} {figure}", flush=True)


main()
