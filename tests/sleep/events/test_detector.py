from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from streamsleep import Stage
from streamsleep.sleep.events import biquads
from streamsleep.sleep.events.detector import find_events
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.stream.chunk import Chunk

AT_S = 100.0


def background(rate_hz):
    """Sleep with no spindle or slow wave of its own."""
    return signal.resample(simulated_eeg(120, 200, Stage.REM), round(120 * rate_hz))


def with_burst(rate_hz, frequency_hz, duration_s, amplitude_uv, *, taper=0.3):
    samples, count = background(rate_hz), round(duration_s * rate_hz)
    burst = -amplitude_uv / 2 * np.sin(2 * np.pi * frequency_hz * np.arange(count) / rate_hz)
    samples[round(AT_S * rate_hz) :][:count] += burst * signal.windows.tukey(count, taper)
    return samples


def found(samples, rate_hz, kind, stage=Stage.N2, **options):
    events = find_events([Chunk(samples[None], rate_hz, 0)], [stage] * 4, **options)
    return [event for event in events if event.kind == kind and AT_S - 1 < event.onset_s < AT_S + 6]


@pytest.mark.parametrize("rate_hz", [64, 100, 200, 256, 499.5, 2000])
@pytest.mark.parametrize("frequency_hz", [11.5, 15])
def test_a_spindle_is_measured_alike_at_every_rate(rate_hz, frequency_hz):
    [spindle] = found(with_burst(rate_hz, frequency_hz, 1.2, 40), rate_hz, "spindle")
    assert (spindle.onset_s, spindle.duration_s) == pytest.approx((AT_S, 1.2), abs=0.2)
    assert spindle.frequency_hz == pytest.approx(frequency_hz, abs=0.3)
    assert spindle.amplitude_uv == pytest.approx(40, rel=0.25)


@pytest.mark.parametrize(("frequency_hz", "duration_s"), [(9.5, 1), (19, 1), (13, 0.15), (13, 5)])
def test_a_burst_of_another_frequency_or_length_is_no_spindle(frequency_hz, duration_s):
    assert not found(with_burst(128, frequency_hz, duration_s, 40), 128, "spindle")


@pytest.mark.parametrize("rate_hz", [64, 250, 1000])
@pytest.mark.parametrize("frequency_hz", [0.6, 1, 1.7])
def test_slow_waves_are_found_where_they_are_with_their_size(rate_hz, frequency_hz):
    waves = found(with_burst(rate_hz, frequency_hz, 3 / frequency_hz, 200, taper=0), rate_hz, "slow_wave")
    [middle] = [wave for wave in waves if abs(wave.onset_s - AT_S - 1 / frequency_hz) < 0.07]
    assert (middle.frequency_hz, middle.amplitude_uv) == pytest.approx((frequency_hz, 200), rel=0.15)


def test_the_aasms_amplitude_decides_where_the_unit_is_known_and_the_background_where_it_is_not():
    samples = with_burst(128, 1, 3, 200, taper=0) / 4
    assert not found(samples, 128, "slow_wave")
    assert found(samples, 128, "slow_wave", unit_known=False)


def test_gain_offset_and_hum_leave_a_spindle_where_it_is():
    samples = with_burst(256, 13, 1, 30)
    hum = 100 * np.sin(2 * np.pi * 50 * np.arange(len(samples)) / 256)
    [plain], [other] = (found(each, 256, "spindle") for each in (samples, (samples + hum) / 20 + 800))
    assert (other.onset_s, other.duration_s) == pytest.approx((plain.onset_s, plain.duration_s), abs=0.05)


@pytest.mark.parametrize("stage", [Stage.W, Stage.N1, Stage.REM, Stage.UNS])
def test_nothing_is_found_outside_n2_and_n3(stage):
    assert not find_events([Chunk(simulated_eeg(120, 128, Stage.N3)[None], 128, 0)], [stage] * 4)


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e30, 5000.0])
def test_a_wave_with_a_fault_in_it_is_not_reported(fault):
    for kind, samples in [("spindle", with_burst(128, 13, 1, 40)), ("slow_wave", with_burst(128, 1, 1, 300, taper=0))]:
        assert found(samples, 128, kind)
        samples[round((AT_S + 0.4) * 128) :][:40] = fault
        assert not found(samples, 128, kind)


DEEP = simulated_eeg(120, 100.5, Stage.N3)[None]


@given(st.lists(st.integers(0, DEEP.shape[1]), max_size=40))
def test_chunking_never_matters(cuts):
    edges = sorted({0, *cuts, DEEP.shape[1]})
    chunks = [Chunk(DEEP[:, first:end], 100.5, first) for first, end in pairwise(edges)]
    assert find_events(chunks, [Stage.N3] * 4) == find_events([Chunk(DEEP, 100.5, 0)], [Stage.N3] * 4) != []


@pytest.mark.parametrize("rate_hz", [64, 2000])
def test_the_filters_are_scipys(rate_hz):
    frequencies_hz = np.linspace(0.05, 31, 200)
    for ours, order, edges, kind in [
        (biquads.butterworth(4, 30, rate_hz), 4, 30, "low"),
        (biquads.butterworth(6, 19, rate_hz, high=True), 6, 19, "high"),
        (biquads.band_pass(10.5, 16.5, rate_hz), 2, (10.5, 16.5), "band"),
        (biquads.offset_blocker(0.1, rate_hz), 1, 0.1, "high"),
    ]:
        _, theirs = signal.sosfreqz(
            signal.butter(order, edges, kind, fs=rate_hz, output="sos"), frequencies_hz, fs=rate_hz
        )
        assert biquads.response(ours, frequencies_hz, rate_hz) == pytest.approx(theirs, abs=1e-6)
