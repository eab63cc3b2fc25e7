"""Writes EDF and XDF byte by byte, faults included, and reads any recording back whole."""

import struct

import numpy as np

from streamsleep.sources.recording import RecordingSource

XDF_BOUNDARY = b"\x01\x12\x05\x00" + bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")


def read_whole(path, **options):
    """The source, and its samples [channels, n] with NaN in the holes."""
    source = RecordingSource(path, **options)
    chunks = list(source.chunks())
    samples = np.full((len(source.channel_names), chunks[-1].end), np.nan)
    for chunk in chunks:
        samples[:, chunk.index : chunk.end] = chunk.samples
    return source, samples


def noise(count, seed=0):
    """Whole microvolts, which every format holds exactly."""
    return np.random.default_rng(seed).integers(-200, 200, count).astype(float)


def _field(value, size):
    return (value if isinstance(value, bytes) else str(value).encode()).ljust(size)


def edf_header(signals, *, records, record_s=1, date="24.03.21", reserved=""):
    """`signals` are dicts with `label`, `per_record` and, to depart from 1 µV a count, `unit` or `physical`."""
    fixed = [(0, 8), ("X", 80), ("X", 80), (date, 8), ("22.30.00", 8), (256 * (len(signals) + 1), 8)]
    fixed += [(reserved, 44), (records, 8), (record_s, 8), (len(signals), 4)]
    rows = [
        (
            s["label"],
            "",
            s.get("unit", "uV"),
            *s.get("physical", (-32768, 32767)),
            -32768,
            32767,
            "",
            s["per_record"],
            "",
        )
        for s in signals
    ]
    sizes = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
    fields = fixed + [(row[column], size) for column, size in enumerate(sizes) for row in rows]
    return b"".join(_field(*field) for field in fields)


def edf_bytes(signals, *, onsets_s=None, **header):
    """Each signal also has `samples`. With `onsets_s`, one for each record, the file is EDF+D."""
    columns = [np.asarray(s["samples"]).astype("<i2").reshape(-1, s["per_record"]) for s in signals]
    if onsets_s is not None:
        keeping = b"".join(f"+{onset_s}\x14\x14".encode().ljust(32, b"\0") for onset_s in onsets_s)
        columns.append(np.frombuffer(keeping, "<i2").reshape(-1, 16))
        signals = [*signals, {"label": "EDF Annotations", "per_record": 16, "unit": ""}]
        header["reserved"] = "EDF+D"
    return edf_header(signals, **{"records": len(columns[0])} | header) + np.hstack(columns).tobytes()


def xdf_chunk(tag, stream, content):
    return struct.pack("<BIHI", 4, len(content) + 6, tag, stream) + content


def xdf_stream(number, labels, *, name="Band", kind="EEG", rate_hz=128, sample_format="float32", source_id=""):
    channels = "".join(f"<channel><label>{label}</label><unit>microvolts</unit></channel>" for label in labels)
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(labels)}</channel_count>"
        f"<nominal_srate>{rate_hz}</nominal_srate><channel_format>{sample_format}</channel_format>"
        f"<source_id>{source_id}</source_id><desc><channels>{channels}</channels></desc></info>"
    )
    return xdf_chunk(2, number, header.encode())


def xdf_samples(number, times_s, rows, dtype="<f4"):
    """A time of None is left out, as LabRecorder does when it follows from the one before."""
    body = b"".join(
        (b"\0" if time_s is None else struct.pack("<Bd", 8, time_s)) + np.asarray(row, dtype).tobytes()
        for time_s, row in zip(times_s, rows, strict=True)
    )
    return xdf_chunk(3, number, struct.pack("<BI", 4, len(rows)) + body)
