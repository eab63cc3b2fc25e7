"""Time and memory on large files: `python benchmarks/large_file.py [edf] [csv] [report] [hypnogram] [libraries]`.

Each figure is that of a process of its own, from its launch. Times are CPU time, the least of three runs for `csv`
and `report`. That needs STREAMSLEEP_TEST_DATA.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from recording_files import edf_header, xdf_chunk, xdf_stream

from streamsleep.sources.simulator import simulated_eeg

RATE_HZ, RECORD_S, NIGHT_H = 256, 10, 8
MUSE = ["TP9", "AF7", "AF8", "TP10", "Right AUX"]
# Linux counts a parent's memory in its child's peak, so a small process stands between.
LAUNCH = (
    "import os, subprocess, sys; child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL); "
    "_, status, used = os.wait4(child.pid, 0); print(used.ru_utime + used.ru_stime, used.ru_maxrss, status)"
)
READ = (
    "from streamsleep.sources.recording import RecordingSource as R\nfor _ in R(path, channels=[name]).chunks(): pass"
)


def measure(*arguments: object) -> tuple[float, float, str]:
    """CPU seconds, peak MB, and the last line on stderr if it failed."""
    command = [sys.executable, "-c", LAUNCH, sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    cpu_s, peak_kib, status = map(float, result.stdout.split())
    return cpu_s, peak_kib * 1024 / 1e6, result.stderr.splitlines()[-1][:200] if status else ""


def show(name: str, *arguments: object, runs: int = 1) -> float:
    cpu_s, peak_mb, fault = min(measure(*arguments) for _ in range(runs))
    print(f"{name}: {cpu_s:.2f} s, {peak_mb:.0f} MB", fault, flush=True)
    return cpu_s


def ten_minutes(channels: int) -> np.ndarray:
    return np.array([simulated_eeg(600, RATE_HZ, seed=seed) for seed in range(channels)])


def write_edf(path: Path, hours: int, channels: int) -> None:
    """Sparse: only the first channel takes room on the disk."""
    records, per_record = hours * 3600 // RECORD_S, RATE_HZ * RECORD_S
    signals = [{"label": f"EEG {n}" if n else "Fp1", "per_record": per_record} for n in range(channels)]
    pieces = ten_minutes(1).reshape(-1, per_record).astype("<i2")
    with path.open("wb") as file:
        file.write(edf_header(signals, records=records, record_s=RECORD_S))
        for record in range(records):
            file.write(pieces[record % len(pieces)].tobytes())
            file.seek((channels - 1) * per_record * 2, 1)
        file.truncate()


def edf(folder: Path) -> None:
    write_edf(path := folder / "night.edf", 72, 64)
    show(f"score, 72 h of 64 channels in {path.stat().st_size / 1e9:.1f} GB of EDF", "-m", "streamsleep", "score", path)


def csv(folder: Path) -> None:
    """As muse-lsl writes it: Unix time and five channels, with three decimals."""
    tails = [",".join(f"{value:.3f}" for value in row) for row in ten_minutes(len(MUSE)).T.tolist()]
    with (path := folder / "night.csv").open("w") as file:
        file.write(",".join(["timestamps", *MUSE]) + "\n")
        for start_s in range(1_700_000_000, 1_700_000_000 + NIGHT_H * 3600, 600):
            file.writelines(f"{start_s + n / RATE_HZ:.3f},{tail}\n" for n, tail in enumerate(tails))
    print(f"{NIGHT_H} h of muse-lsl CSV, {path.stat().st_size / 1e6:.0f} MB")
    imports_s = show("import pandas", "-c", "import pandas", runs=3)
    pandas_s = show("pandas.read_csv", "-c", f"import pandas; pandas.read_csv({str(path)!r})", runs=3) - imports_s
    score_s = show("score", "-m", "streamsleep", "score", path, runs=3)
    print(f"the whole of score takes {score_s / pandas_s:.2f} times read_csv without its import")


def report(folder: Path) -> None:
    """A real night, since its spindles and slow waves take much of the time."""
    night = Path(os.environ["STREAMSLEEP_TEST_DATA"], "ucddb", "nights", "ucddb022.edf")
    score_s = show("score", "-m", "streamsleep", "score", night, runs=3)
    report_s = show("report", "-m", "streamsleep", "report", night, "--out", folder, runs=3)
    print(f"report takes {report_s / score_s:.1f} times score")


def hypnogram(folder: Path) -> None:
    size = 30 * 2**20
    event = "<ScoredEvent><EventType>Stages</EventType><Start>0</Start></ScoredEvent>"
    contents = {
        "a stage a line": "N2\n" * (size // 3),
        "a wide table": ("N2," * 20_000 + "\n") * (size // 60_000),
        "just within the limits": "onset,stage,note\n" + "".join(f"{n},N2,{n:070}\n" for n in range(190_000)),
        "XML": f"<a>{event * (size // len(event))}</a>",
        "JSON": "[" + "2," * (size // 2) + "2]",
    }
    for name, content in contents.items():
        (path := folder / "stages").write_text(content)
        code = f"from streamsleep.formats.hypnograms import read_hypnogram as r; r({str(path)!r}, duration_s=3600)"
        show(f"{len(content) / 2**20:.0f} MiB of hypnogram, {name}", "-c", code)


def libraries(folder: Path) -> None:
    """One channel of a night, by our readers and by edfio and pyxdf."""
    write_edf(path := folder / "night.edf", NIGHT_H, 64)
    print(f"EDF, {NIGHT_H} h of 64 channels, {path.stat().st_size / 1e6:.0f} MB")
    show("ours", "-c", f"path, name = {str(path)!r}, 'Fp1'\n{READ}")
    slices = f"for s in range(0, {NIGHT_H * 3600}, 240): signal.get_data_slice(s, s + 240)"
    show("edfio, in slices", "-c", f"import edfio\nsignal = edfio.read_edf({str(path)!r}).signals[0]\n{slices}")

    signals = [{"label": f"EEG {n}", "per_record": RATE_HZ} for n in range(8)]
    with (path := folder / "night.bdf").open("wb") as file:
        file.write(b"\xffBIOSEMI" + edf_header(signals, records=NIGHT_H * 3600)[8:])
        file.truncate(file.tell() + NIGHT_H * 3600 * RATE_HZ * len(signals) * 3)
    print(f"BDF, {NIGHT_H} h of {len(signals)} channels, {path.stat().st_size / 1e6:.0f} MB")
    show("ours", "-c", f"path, name = {str(path)!r}, 'EEG 0'\n{READ}")
    show("edfio, in slices", "-c", f"import edfio\nsignal = edfio.read_bdf({str(path)!r}).signals[0]\n{slices}")

    samples = np.zeros(RATE_HZ * 600, [("flag", "u1"), ("time", "<f8"), ("values", "<f4", len(MUSE))])
    samples["flag"], samples["values"] = 8, ten_minutes(len(MUSE)).T
    with (path := folder / "night.xdf").open("wb") as file:
        file.write(b"XDF:" + xdf_stream(1, MUSE, rate_hz=RATE_HZ))
        for start_s in range(0, NIGHT_H * 3600, 600):
            samples["time"] = start_s + np.arange(len(samples)) / RATE_HZ
            file.writelines(xdf_chunk(3, 1, b"\1\x80" + part.tobytes()) for part in samples.reshape(-1, 128))
    print(f"XDF, {NIGHT_H} h of a Muse, {path.stat().st_size / 1e6:.0f} MB")
    show("ours", "-c", f"path, name = {str(path)!r}, 'AF7'\n{READ}")
    show("pyxdf", "-c", f"import pyxdf; pyxdf.load_xdf({str(path)!r})")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (edf, csv, report, hypnogram, libraries)}
    for asked in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[asked](Path(scratch))
