"""`streamsleep` on a machine that can sleep: `python -m benchmarks.soak.laptop FILE COMMAND …`.

FILE holds the seconds slept so far. They are added to the clocks that go on during sleep, and to no other.
"""

import sys
import time

import numpy as np

from streamsleep.cli.main import main

if __name__ == "__main__":
    slept_s = memoryview(np.memmap(sys.argv.pop(1), np.float64, "r"))
    clock_gettime, unix_time = time.clock_gettime, time.time
    time.clock_gettime = lambda clock: clock_gettime(clock) + slept_s[0] * (clock == time.CLOCK_BOOTTIME)
    time.time = lambda: unix_time() + slept_s[0]
    main()
