"""Feeds damaged input to every decoder and file reader: `python benchmarks/fuzz.py [SECONDS] [SEED]`.

A decoder must raise nothing and find its place again. A reader may only raise StreamsleepError. Neither may take long.
Inputs that fail are kept in a temporary folder.
"""

import gzip
import io
import json
import logging
import random
import signal
import struct
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import recording_files as files
import wire_formats as wire

from firmware_bridge.decoders.athena import AthenaDecoder
from firmware_bridge.decoders.cyton import CytonDecoder
from firmware_bridge.decoders.mind_monitor import MindMonitorDecoder
from firmware_bridge.decoders.muse import MuseDecoder
from firmware_bridge.decoders.thinkgear import ThinkGearDecoder
from firmware_bridge.decoders.zmax import ZMaxDecoder
from streamsleep.errors import StreamsleepError
from streamsleep.formats.hypnograms import read_hypnogram
from streamsleep.sources.recording import RecordingSource

SIGNAL = files.noise(120)
LONGEST_CPU_S = 2
TOKENS = [b"-1", b"0", b"nan", b"inf", b"1e308", b"99999999", b"\n", b",", b'"', b";", b" ", b"\0", b"\xff" * 4, b":"]


def damaged(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = int(len(data) * rng.random() ** 2)  # Headers come first, and are the most intricate.
        patch = rng.choice([rng.randbytes(rng.randint(1, 8)), rng.choice(TOKENS), b"", data[at // 2 :][:40]])
        data = data[:at] + patch + data[at + rng.choice([0, len(patch), len(patch), rng.randint(1, 50)]) :]
    return data[: rng.randint(0, len(data))] if rng.random() < 0.1 else data


def decode_stream(make: Callable[[], Any], clean: bytes, data: bytes, _path: Path) -> None:
    decoder = make()
    chunks = [chunk for at in range(0, len(data), 97) for chunk in decoder.feed(data[at : at + 97])]
    recovered = decoder.feed(clean)
    ends = [position for chunk in chunks + recovered for position in (chunk.index, chunk.end)]
    assert ends == sorted(ends), "positions went backwards"
    assert sum(chunk.samples.shape[1] for chunk in recovered) >= 50, "it did not find its place again"


def decode_muse(data: bytes, _path: Path) -> None:
    decoder = MuseDecoder()
    chunks = [chunk for at in range(0, len(data), 20) for chunk in decoder.feed(at // 20 % 4, data[at : at + 20])]
    assert [chunk.index for chunk in chunks] == sorted({chunk.index for chunk in chunks}), "positions went backwards"


def decode_athena(data: bytes, _path: Path) -> None:
    decoder = AthenaDecoder()
    decoder.feed_reply(data)
    ends = [position for chunk in decoder.feed(data) for position in (chunk.index, chunk.end)]
    assert ends == sorted(ends), "positions went backwards"


def decode_osc(data: bytes, _path: Path) -> None:
    assert all(chunk.samples.shape == (4, 1) for chunk in MindMonitorDecoder().feed(data))


def read(reader: Callable[[Path], object], data: bytes, path: Path) -> None:
    path.write_bytes(data)
    try:
        reader(path)
    except StreamsleepError:
        return


def recording(path: Path, rate_hz: float | None = None) -> None:
    for _ in RecordingSource(path, rate_hz=rate_hz).chunks():
        pass


def hypnogram(path: Path) -> None:
    read_hypnogram(path, stage_codes="aasm", start=datetime(2024, 3, 14, 23), duration_s=1200)


def saved(save: Callable[..., None]) -> bytes:
    save(file := io.BytesIO())
    return file.getvalue()


def table(header: str, row: Callable[[int, float], str]) -> bytes:
    return "\n".join([header, *(row(n, value) for n, value in enumerate(SIGNAL[:40]))]).encode()


def targets() -> dict[str, tuple[bytes, Callable[[bytes, Path], None]]]:
    streams = {
        "cyton": (CytonDecoder, wire.cyton_packets),
        "daisy": (partial(CytonDecoder, daisy=True), wire.cyton_packets),
        "thinkgear": (ThinkGearDecoder, wire.thinkgear_packets),
        "zmax": (ZMaxDecoder, wire.zmax_packets),
    }
    edf = files.edf_bytes([{"label": "Fp1", "per_record": 40, "samples": SIGNAL}], onsets_s=[0, 1, 9])
    times_s = [n / 128 if n % 7 == 0 else None for n in range(60)]
    xdf = files.xdf_stream(1, ["a", "b"]) + files.xdf_chunk(4, 1, struct.pack("<dd", 0, 1))
    xdf = b"XDF:" + xdf + (files.xdf_samples(1, times_s, SIGNAL.reshape(-1, 2)) + files.XDF_BOUNDARY) * 2
    event = "<ScoredEvent><EventType>Stages</EventType><EventConcept>Wake|0</EventConcept><Start>0</Start>"
    recordings = {
        "edf": edf,
        "xdf": xdf,
        "gzip": gzip.compress(table("unix_ms,Fp1", lambda n, value: f"{1.7e12 + 8 * n:.0f},{value}"), mtime=0),
        "npz": saved(lambda file: np.savez(file, eeg=SIGNAL.reshape(2, -1), fs=128, ch_names=["Fp1", "Fp2"])),
        "csv": table("time (s);Fp1 (uV)", lambda n, value: f"{n / 128};{value}".replace(".", ",")),
        "mind monitor csv": table("TimeStamp,RAW_AF7", lambda n, value: f"2024-03-01 23:59:59.{4 * n:03},{value}"),
        "openbci": table("%OpenBCI\n%Sample Rate = 250 Hz", lambda n, value: f"{n}, {value}, 12:00:53.{4 * n:03}"),
    }
    hypnograms = {
        "edf+ hypnogram": edf.replace(b"+9\x14\x14" + bytes(21), b"+9\x14\x14\0+0\x1560\x14Sleep stage 2\x14"),
        "csv hypnogram": table("onset,duration,stage", lambda n, _: f"{30 * n},30,N{n % 3 + 1}"),
        "clock hypnogram": table("epoch\ttime\tstage", lambda n, _: f"{n}\t23:{n:02}:00\t{n % 5}"),
        "runs hypnogram": b"Start: 14/03/24 23:50\nstage,length\nW,1.5\nLights off,0\nN2,8.5\nN3,10\n",
        "ends hypnogram": table("", lambda n, _: f"{n // 2}:{n % 2 * 30:02} {n // 2}:{n % 2 * 30 + 29} N{n % 3 + 1}"),
        "list hypnogram": table("Rate: 30 s", lambda n, _: f"{n % 5:.3e}"),
        "json hypnogram": json.dumps(
            {"start": 1.7e9, "stages": [{"start": 0, "end": 1200, "stage": "W"}] * 2}
        ).encode(),
        "xml hypnogram": f"<a>{event}<Duration>60</Duration></ScoredEvent></a>".encode(),
    }
    return {
        **{n: (e(SIGNAL).tobytes(), partial(decode_stream, d, e(SIGNAL).tobytes())) for n, (d, e) in streams.items()},
        "muse": (np.repeat(wire.muse_packets(SIGNAL), 4, axis=0).tobytes(), decode_muse),
        "athena": (b"".join(wire.athena_packet([block]) for block in wire.athena_blocks(SIGNAL)), decode_athena),
        "osc": (wire.osc_bundle(wire.mind_monitor_packets(SIGNAL[:4])), decode_osc),
        "npy": (saved(lambda file: np.save(file, SIGNAL[:20])), partial(read, partial(recording, rate_hz=128))),
        "numbers": (table("", lambda _, value: str(value)), partial(read, partial(recording, rate_hz=128))),
        **{name: (data, partial(read, recording)) for name, data in recordings.items()},
        **{n: (data, partial(read, hypnogram)) for n, data in hypnograms.items()},
    }


def too_slow(*_: object) -> None:
    raise RuntimeError(f"it took more than {LONGEST_CPU_S} s")


def main(seconds: float = 60, seed: float = 0) -> int:
    logging.disable()
    warnings.simplefilter("error")
    signal.signal(signal.SIGVTALRM, too_slow)
    rng, folder, cases = random.Random(seed), Path(tempfile.mkdtemp(prefix="fuzz-")), targets()
    failures: Counter[tuple[str, int | None]] = Counter()
    runs, deadline = 0, time.process_time() + seconds
    while time.process_time() < deadline:
        for name, (clean, attempt) in cases.items():
            data, runs = damaged(clean, rng), runs + 1
            signal.setitimer(signal.ITIMER_VIRTUAL, LONGEST_CPU_S)
            try:
                attempt(data, folder / "input")
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                frame = next(frame for frame in reversed(frames) if "site-packages" not in frame.filename)
                failures[frame.filename, frame.lineno] += 1
                if failures[frame.filename, frame.lineno] == 1:
                    (folder / str(runs)).write_bytes(data)
                    print(f"{name}: {error!r:.150} at {frame.filename}:{frame.lineno}, input {folder / str(runs)}")
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    print(f"{runs:,} inputs over {len(cases)} targets, {failures.total()} failures")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(float, sys.argv[1:])))
