"""A whole night in each wire format, against `score`: `python benchmarks/bridge.py NIGHT.edf [DEVICE…]`.

Each goes through `streamsleep bridge`, Mosquitto and `streamsleep run`, as fast as they take it.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from live_runs import final_stages, score
from recording_files import read_whole
from servers import Mosquitto
from stand_in_devices import WIRE_FORMATS, bridged_stages


def main(night: str, *devices: str) -> None:
    source, (samples,) = read_whole(night)
    assert source.unit == "uV", "the encoders take microvolts"
    expected = final_stages(score(samples, source.rate_hz))
    quiet = contextlib.redirect_stderr(io.StringIO())
    for device in devices or WIRE_FORMATS:
        with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker, quiet:
            stages = bridged_stages(device, samples, source.rate_hz, broker, Path(folder))
        same = sum(ours == theirs for ours, theirs in zip(stages, expected, strict=True))
        print(f"{device:<13} {same} of {len(expected)} final labels, {same / len(expected):.1%}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
