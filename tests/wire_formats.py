"""Encodes one channel of µV as each device would send it, one row of bytes for each packet.

The channel goes where the bridge looks first; the other channels get its negative.
"""

import numpy as np


def _counts(samples_uv, microvolts_per_count, bits):
    limit = 2 ** (bits - 1)
    return np.clip(np.round(np.asarray(samples_uv) / microvolts_per_count), 1 - limit, limit - 1).astype(np.int32)


def _bytes(values, dtype):
    return np.ascontiguousarray(values, dtype).view(np.uint8).reshape(len(values), -1)


def _rows(count, template):
    return np.tile(np.frombuffer(template, np.uint8), (count, 1))


def cyton_packets(samples_uv, first=0):
    counts = _counts(samples_uv, 4.5e6 / 24 / (2**23 - 1), 24)
    packets = _rows(len(counts), b"\xa0" + bytes(31) + b"\xc0")
    packets[:, 1] = (first + np.arange(len(counts))) % 256
    packets[:, 2:5] = _bytes(counts, ">i4")[:, 1:]
    packets[:, 5:26] = np.tile(_bytes(-counts, ">i4")[:, 1:], 7)
    return packets


def thinkgear_packets(samples_uv, first=0):
    packets = _rows(len(samples_uv), b"\xaa\xaa\x04\x80\x02\0\0\0")
    packets[:, 5:7] = _bytes(_counts(samples_uv, 1.8e6 / 4096 / 2000, 16), ">i2")
    packets[:, 7] = 255 - packets[:, 3:7].sum(axis=1) % 256
    return packets


def muse_packets(samples_uv, first=0):
    """One electrode's notifications; `first` counts samples."""
    counts = _counts(samples_uv[: len(samples_uv) // 12 * 12], 0.48828125, 12) + 2048
    payloads = _bytes(counts[0::2] * 4096 + counts[1::2], ">u4")[:, 1:].reshape(-1, 18)
    return np.hstack([_bytes((first // 12 + np.arange(len(payloads))) % 65536, ">u2"), payloads])


def mind_monitor_packets(samples_uv, first=0):
    messages = _rows(len(samples_uv), b"/muse/eeg\0\0\0,ffff\0\0\0" + bytes(16))
    messages[:, 20:] = _bytes(840 + np.outer(samples_uv, [-1, 1, -1, -1]), ">f4")
    return messages


def osc_bundle(messages):
    return b"#bundle\0" + bytes(8) + b"".join(len(message).to_bytes(4) + bytes(message) for message in messages)


def zmax_packets(samples_uv, first=0, battery_v=4.1):
    counts = _counts(samples_uv, 3952 / 65536, 16)
    battery = b"-%02X-%02X" % divmod(round(battery_v * 1024 / 6.6), 256)
    lines = _rows(len(counts), b"D.06" + b"-00" * 22 + battery + b"-00" * 15 + b"\r\n")
    right_and_left = _bytes(32768 + np.outer(counts, [-1, 1]), ">u2")
    digits = np.frombuffer(b"0123456789ABCDEF", np.uint8)
    lines[:, 5:17:3], lines[:, 6:17:3] = digits[right_and_left >> 4], digits[right_and_left & 15]
    return lines


def athena_block(tag, count, values):
    return bytes([tag, count % 256, 0, 0, 0]) + values


def athena_packet(blocks):
    return bytes([9 + sum(map(len, blocks))]) + bytes(8) + b"".join(blocks)


def athena_blocks(samples_uv, first=0, channels=4):
    """Blocks of EEG, with the signal on AF7; `first` counts blocks."""
    signs = np.where(np.arange(channels) == 1, 1, -1)
    counts = 8192 + np.outer(_counts(samples_uv, 1450 / 16383, 14), signs).ravel()
    rows = counts[: len(counts) // 16 * 16].reshape(-1, 16).tolist()
    values = (sum(count << 14 * place for place, count in enumerate(row)).to_bytes(28, "little") for row in rows)
    return [athena_block({4: 0x11, 8: 0x12}[channels], first + n, each) for n, each in enumerate(values)]
