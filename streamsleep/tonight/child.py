"""`python -m streamsleep.tonight.child ...` is `streamsleep ...`, but stops when its standard input closes.

That happens however its parent ends, so even a killed `tonight` leaves no bridge that holds on to the headband.
"""

import os
import runpy
import signal
import threading


def _stop_with_parent() -> None:
    while os.read(0, 1024):
        pass
    signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    runpy.run_module("streamsleep", run_name="__main__")
