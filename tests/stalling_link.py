"""A radio link that stalls and then catches up, and an app that stamps samples as they arrive."""

from dataclasses import dataclass

import numpy as np

STAMPING = ("packet", "burst", "sample")


@dataclass(frozen=True)
class Link:
    """`stalls` are (start, length) in seconds. Between them the link is `drain` times as fast as the headband.

    `stamping`: "packet" dates each packet back from its arrival, as BlueMuse does. "burst" dates all that is waiting
    back at once, as the OpenBCI GUI does. "sample" gives each sample the time of its arrival.
    """

    stalls: tuple = ()
    drain: float = 1000.0
    jitter_s: float = 0.0
    stamping: str = "packet"
    packet: int = 12
    drift: float = 0.0
    losses: tuple = ()
    seed: int = 0

    def arrivals(self, count, rate_hz):
        """For each push to LSL: the numbers of its samples, their stamps, and the time."""
        numbers = np.arange(count)
        for start_s, length_s in self.losses:
            numbers = numbers[(numbers < start_s * rate_hz) | (numbers >= (start_s + length_s) * rate_hz)]
        packets = np.split(numbers, np.flatnonzero(np.diff(numbers // self.packet) | (np.diff(numbers) > 1)) + 1)
        delays_s = np.random.default_rng(self.seed).exponential(self.jitter_s, len(packets))
        pushes, now = [], -np.inf
        for packet, delay_s in zip(packets, delays_s, strict=True):
            now = max(now + len(packet) / rate_hz / self.drain, packet[-1] / rate_hz * (1 + self.drift) + delay_s)
            for start_s, length_s in sorted(self.stalls):
                now = start_s + length_s if start_s <= now < start_s + length_s else now
            if self.stamping == "burst" and pushes and now - pushes[-1][1] < 0.02:
                pushes[-1] = ([*pushes[-1][0], packet], pushes[-1][1], now)
            else:
                pushes.append(([packet], now, now))
        for parts, _, now in pushes:
            pushed = np.concatenate(parts)
            age_s = np.arange(len(pushed))[::-1] / rate_hz * (self.stamping != "sample")
            yield pushed, now - age_s, now
