"""Peak memory of `streamsleep score` on 72 hours of 64 channels: `python benchmarks/large_file.py`.

The EDF file is sparse: only the scored channel, which holds noise, takes room on the disk.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from recording_files import edf_header, noise

CHANNELS, RATE_HZ, RECORD_S, HOURS = 64, 256, 10, 72


def write_night(path: Path) -> None:
    records, per_record = HOURS * 3600 // RECORD_S, RATE_HZ * RECORD_S
    signals = [{"label": f"EEG {n}" if n else "Fp1", "per_record": per_record} for n in range(CHANNELS)]
    with path.open("wb") as file:
        file.write(edf_header(signals, records=records, record_s=RECORD_S))
        for record in range(records):
            file.write(noise(per_record, record).astype("<i2").tobytes())
            file.seek((CHANNELS - 1) * per_record * 2, 1)
        file.truncate()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_night(night := Path(folder) / "night.edf")
        rows = subprocess.check_output([sys.executable, "-m", "streamsleep", "score", night], text=True).splitlines()
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        print(
            f"{night.stat().st_size / 1e9:.1f} GB, {sum(row.endswith(',ok') for row in rows)} epochs scored: "
            f"peak {usage.ru_maxrss * 1024 / 1e6:.0f} MB, {usage.ru_utime + usage.ru_stime:.1f} s of CPU"
        )


if __name__ == "__main__":
    main()
