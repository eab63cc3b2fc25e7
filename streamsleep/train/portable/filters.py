"""The high-pass and the resampler of `dsp.filter_bank`, as products of matrices."""

import math

import numpy as np

from streamsleep.dsp.high_pass import coefficients
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ, polyphase_taps, resample
from streamsleep.stages import EPOCH_S
from streamsleep.train.portable.tensors import Tensor, join

_BLOCK = 32
_FEWEST_OUTPUTS = 20  # A convolution with fewer channels wastes its time on copying.
_NEGLIGIBLE = 1e-12  # Smaller weights would lead to denormal numbers, which are slow.


def high_pass(steps: Tensor, last_output: Tensor, rate_hz: int, cutoff_hz: float) -> Tensor:
    """From the `steps` between samples [batch, n], and the output before the first of them."""
    gain, pole = coefficients(cutoff_hz, rate_hz)
    return _leaky_sum(join([last_output, steps * gain]), 1 + EPOCH_S * rate_hz, pole)[:, 1:]


def _leaky_sum(values: Tensor, size: int, pole: float) -> Tensor:
    """out[i] = pole × out[i - 1] + values[i], with no loop: within blocks first, and then from block to block."""
    blocks = math.ceil(size / _BLOCK)
    powers = pole ** np.arange(_BLOCK + 1)
    powers[abs(powers) < _NEGLIGIBLE] = 0
    ages = np.arange(_BLOCK) - np.arange(_BLOCK)[:, None]
    sums = values.pad(0, blocks * _BLOCK - size).reshape(blocks, _BLOCK) @ np.triu(powers[abs(ages)])
    if blocks > 1:
        carried = _leaky_sum(sums[:, :-1, -1:].reshape(-1), blocks - 1, powers[-1])
        sums = sums + carried.pad(1, 0).reshape(blocks, 1) * powers[1:]
    return sums.reshape(-1)[:, :size]


def history_size(rate_hz: int) -> int:
    """How many samples of the epoch before the resampler needs."""
    return int(polyphase_taps(float(rate_hz)).shape[1])


def resampled(signal: Tensor, rate_hz: int) -> Tensor:
    """[batch, history + n] to [batch, 3000]. The weights are the live resampler's answers to single samples."""
    cycle = OUTPUT_RATE_HZ // math.gcd(rate_hz, OUTPUT_RATE_HZ)
    outputs = math.lcm(cycle, _FEWEST_OUTPUTS) if cycle < _FEWEST_OUTPUTS else cycle
    inputs, past = outputs * rate_hz // OUTPUT_RATE_HZ, history_size(rate_hz)
    answers = np.empty((past + inputs, outputs), np.float32)
    for impulse, answer in zip(np.eye(past + inputs, dtype=np.float32), answers, strict=True):
        resample(impulse, polyphase_taps(float(rate_hz)), float(past), rate_hz / OUTPUT_RATE_HZ, answer)
    return signal.reshape(1, -1).apply("Conv", answers.T[:, None], strides=[inputs]).transpose(0, 2, 1).reshape(-1)
