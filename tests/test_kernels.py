"""The notice that explains a slow first launch."""

import os
import subprocess
import sys

PROGRAM = """
import logging, numba, numpy as np
from streamsleep.dsp.quality import mark_usable

logging.basicConfig(level=logging.INFO)
numba.njit(lambda x: x + 1)(1)
logging.info("the user's own function is ready")
for kind in (np.float32, np.float64):
    mark_usable(np.zeros(9, kind), 3, np.nan, np.empty(9, bool))
"""


def test_compiling_our_kernels_is_announced_once_and_loading_them_is_not(tmp_path):
    def notices():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, check=True)
        return [b"compiling" in line for line in done.stderr.splitlines()]

    assert notices() == [False, True]
    assert notices() == [False]
