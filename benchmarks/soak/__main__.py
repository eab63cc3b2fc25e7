"""Plays nights with random faults into `streamsleep run` and into a fleet: `python -m benchmarks.soak`.

Exits 1 if a final label was lost or changed, if memory grew, or if a kind of fault never happened. The faults follow
the seed; their timing against the scorer's own work is the machine's.
"""

import argparse
import sys

from benchmarks.soak import fleet, single


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=100, help="into `run`; 0 leaves that out")
    parser.add_argument("--fleet-nights", type=int, default=3, help="for each of the fleet's four devices")
    parser.add_argument("--outage", type=float, default=20, metavar="SECONDS", help="the database's first and longest")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    failed = arguments.nights > 0 and single.fails(arguments.nights, arguments.seed)
    failed |= arguments.fleet_nights > 0 and fleet.fails(arguments.fleet_nights, arguments.outage, arguments.seed)
    sys.exit(1 if failed else 0)


main()
