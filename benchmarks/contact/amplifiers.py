"""What an amplifier does to a signal: filters, its own noise, hum, another rate, coarse steps and lost packets."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np
from scipy import signal as scipy_signal


@cache
def _poles(order: int) -> np.ndarray:
    return np.asarray(scipy_signal.buttap(order)[1])


def butterworth(ratio: np.ndarray, order: int) -> np.ndarray:
    """An analogue low-pass's response at frequency / corner. At -corner / frequency it is a high-pass's."""
    return np.asarray(1 / np.prod(1j * ratio - _poles(order)[:, None], axis=0))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


@dataclass(frozen=True)
class Amplifier:
    """Filters are (corner in Hz, order). Noise, hum and the step are in µV."""

    rate_hz: float
    high_pass: tuple[float, int] | None = None
    low_pass: tuple[float, int] | None = None
    noise_uv: float = 0.0
    hum: tuple[float, float] | None = None
    step_uv: float = 0.0
    lost_share: float = 0.0

    def record(self, samples: np.ndarray, rate_hz: float, rng: np.random.Generator) -> np.ndarray:
        """`samples` [n] are a whole number of seconds at a whole rate."""
        seconds, edge = round(len(samples) / rate_hz), int(rate_hz)
        samples = samples - samples.mean()
        if self.high_pass or self.low_pass or self.rate_hz != rate_hz:
            # A second at each end, mirrored and faded, takes the filters' ringing.
            fade = np.linspace(0, 1, edge)
            padded = np.concatenate([samples[edge:0:-1] * fade, samples, samples[-2 : -edge - 2 : -1] * fade[::-1]])
            spectrum, hz = np.fft.rfft(padded), np.fft.rfftfreq(len(padded), 1 / rate_hz) + 1e-6
            if self.high_pass:
                spectrum *= butterworth(-self.high_pass[0] / hz, self.high_pass[1])
            if self.low_pass:
                spectrum *= butterworth(hz / self.low_pass[0], self.low_pass[1])
            edge = int(self.rate_hz)
            samples = np.fft.irfft(spectrum, (seconds + 2) * edge)[edge:-edge] * float(Fraction(edge, int(rate_hz)))
        if self.noise_uv:
            samples = samples + rng.normal(0, self.noise_uv, len(samples))
        if self.hum:
            hum_hz, hum_uv = self.hum[0] + rng.normal(0, 0.05), self.hum[1]
            samples = samples + hum_uv * np.sin(2 * np.pi * hum_hz * np.arange(len(samples)) / self.rate_hz)
        if self.step_uv:
            samples = np.round(samples / self.step_uv) * self.step_uv
        if self.lost_share:
            packet = max(1, round(self.rate_hz / 20))
            lost = rng.random(len(samples) // packet + 1) < self.lost_share
            samples = np.where(np.repeat(lost, packet)[: len(samples)], np.nan, samples)
        return samples.astype(np.float32)


def any_amplifier(rng: np.random.Generator, rms_uv: float, noise_share: float) -> Amplifier:
    """Its own noise and its step stay under `noise_share` of the signal's RMS."""

    def sometimes(chance: float) -> bool:
        return bool(rng.random() < chance)

    high_pass = (log_uniform(rng, 0.1, 1.0), int(rng.choice([1, 1, 2, 4]))) if sometimes(0.5) else None
    if sometimes(0.15):
        high_pass, noise_share = (rng.uniform(1, 3.5), int(rng.choice([1, 2]))), noise_share / 2
    return Amplifier(
        rate_hz=float(rng.choice([64, 100, 128], p=[0.06, 0.14, 0.8])),
        high_pass=high_pass,
        low_pass=(log_uniform(rng, 22, 60), int(rng.choice([1, 2, 4, 8]))) if sometimes(0.45) else None,
        noise_uv=rms_uv * log_uniform(rng, noise_share / 12, noise_share) if sometimes(0.3) else 0.0,
        # A line at any frequency stands for a harmonic's alias, and for a radio's packets.
        hum=(rng.uniform(14, 33), rms_uv * log_uniform(rng, 0.02, 0.3)) if sometimes(0.12) else None,
        step_uv=rms_uv * rng.uniform(0, 2 * noise_share) if sometimes(0.12) else 0.0,
        lost_share=log_uniform(rng, 0.003, 0.15) if sometimes(0.05) else 0.0,
    )
