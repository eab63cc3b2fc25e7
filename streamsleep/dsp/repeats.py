"""Notices samples that are exact copies of earlier ones, which a brain never produces.

A frozen buffer is found by fingerprints of the last two minutes. Packets that are sent twice are too short for those,
and are found by comparing samples with the ones that follow.
"""

import numpy as np

from streamsleep.dsp.quality import LARGEST_UV
from streamsleep.kernels import kernel
from streamsleep.stages import EPOCH_S

REMEMBERED_EPOCHS = 4
PRINT_SAMPLES, LEAST_CHANGES = 48, 24  # With fewer changes of value, a coarse converter would repeat by chance.
LEAST_VARIETY = 3  # A signal with fewer different seconds is a plain tone, which the contact check names.
COPIED_SHARE, STILL_COPIED_SHARE = 0.2, 0.07  # Of the seconds. One copy is found in about two thirds of them.
PROBES, SHORTEST_PACKET, ECHOED_SHARE = 64, 4, 0.25
GOLDEN = 0.6180339887  # Its multiples spread evenly over the places in a packet of any size.
_MIXERS = np.array([pow(16777619, n + 1, 2**31) for n in range(PRINT_SAMPLES)], np.int32)


class Repeats:
    """A row of `state` has an electrode's fingerprints, one for each second and oldest first, and its last verdict."""

    def __init__(self, rate_hz: float, rows: int) -> None:
        self.state = np.zeros((rows, (REMEMBERED_EPOCHS + 1) * EPOCH_S + 1), np.uint32)
        self._second = int(rate_hz)

    def is_repeated(self, row: int, raw: np.ndarray, *, advance: bool = True) -> bool:
        """`raw` [n] is the electrode's next epoch. Unless `advance`, the last verdict holds."""
        is_repeated = bool(self.state.item(row, -1))
        if advance:
            copied = _copied_share(raw, raw.view(np.int32), self._second, self.state[row, :-1])
            self.state[row, -1] = is_repeated = (
                copied > (STILL_COPIED_SHARE if is_repeated else COPIED_SHARE)
                or _echoed_share(raw, np.zeros(2 * self._second + 2, np.int32)) > ECHOED_SHARE
            )
        return is_repeated

    def skip(self, rows: int | slice = slice(None)) -> None:
        """An epoch passes with no usable samples."""
        prints = self.state[rows, :-1]
        prints[..., :-EPOCH_S] = prints[..., EPOCH_S:]
        prints[..., -EPOCH_S:] = 0


@kernel()
def _fingerprint(raw: np.ndarray, bits: np.ndarray, start: int, count: int) -> int:
    """Of the samples after the highest of `count`, since a copy has its peak at the same place. 0 if they are dull."""
    second, highest = bits[start : start + count], np.int32(-(2**31))
    for i in range(count):  # As integers, which the processor compares many at a time.
        highest = np.maximum(highest, second[i])
    peak = np.int32(count)
    for i in range(count):
        peak = np.minimum(peak, np.int32(i if second[i] == highest else count))
    start += int(peak)
    before, after, after_bits = raw[start:], raw[start + 1 : start + PRINT_SAMPLES], bits[start + 1 :]
    mixed = changes = 0
    for i in range(len(after)):
        changes += (after[i] != before[i]) & (abs(after[i]) < LARGEST_UV)
        mixed += (after_bits[i] ^ after_bits[i] >> 15) * _MIXERS[i]
    return mixed & 0xFFFFFFFF if changes >= LEAST_CHANGES else 0


@kernel()
def _copied_share(raw: np.ndarray, bits: np.ndarray, second: int, prints: np.ndarray) -> float:
    """Add the epoch's fingerprints to `prints`. Returns the share of them that had been seen before."""
    past = len(prints) - EPOCH_S
    for i in range(past):
        prints[i] = prints[i + EPOCH_S]
    copies = variety = 0
    for new in range(past, len(prints)):
        prints[new] = _fingerprint(raw, bits, (new - past) * second, second)
        if prints[new]:
            own, long_ago, lately = prints[new], 0, 0
            for i in range(past):
                long_ago += prints[i] == own
            for i in range(past, new):
                lately += prints[i] == own
            copies += long_ago + lately > 0
            variety += lately == 0
    return copies / EPOCH_S if variety >= LEAST_VARIETY else 0.0


@kernel()
def _echoed_share(raw: np.ndarray, echoes: np.ndarray) -> float:
    """The share of samples that come again after one lag, of up to a second. `echoes` are two seconds of zeros."""
    reach = len(echoes)
    for probe in range(PROBES):
        ahead = raw[int(probe * GOLDEN % 1 * (len(raw) - reach - 1)) :]
        first, second, after = ahead[0], ahead[1], ahead[1:]
        if first != second:
            for lag in range(reach):
                echoes[lag] += np.int32((ahead[lag] == first) & (after[lag] == second))
    most = rivals = 0
    for lag in range(SHORTEST_PACKET, reach // 2):
        most = max(most, echoes[lag])
    for lag in range(1, reach):
        rivals += 3 * echoes[lag] > most
    return most / PROBES if rivals <= 2 else 0.0  # Hum and coarse steps come again at many lags.
