"""`python -m streamsleep.tonight.child ...` is `streamsleep ...`, but stops when its standard input closes.

That happens however its parent ends, so even a killed `tonight` leaves no bridge that holds on to the headband.
"""

import os
import runpy
import signal
import sys
import threading
import time

_POLL_S = 0.2


def _stop_with_parent() -> None:
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        # While a thread waits in a read of standard input, NumPy's DLL hangs as it loads (numpy issue 24290).
        pipe = ctypes.c_void_p(msvcrt.get_osfhandle(0))
        while ctypes.windll.kernel32.PeekNamedPipe(pipe, None, 0, None, None, None):
            time.sleep(_POLL_S)
    else:
        while os.read(0, 1024):
            pass
    signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    runpy.run_module("streamsleep", run_name="__main__")
