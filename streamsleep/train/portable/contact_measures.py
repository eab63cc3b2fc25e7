"""The measures of `dsp.contact_measures`, in its order. That module says what each is for."""

import math

import numpy as np

from streamsleep.dsp import contact_measures as live
from streamsleep.dsp.contact_measures import FLOOR, LONGEST_LAG, RATE_HZ, SHORTEST_LAG
from streamsleep.stages import EPOCH_S
from streamsleep.train.portable.descriptors import frame_power
from streamsleep.train.portable.tensors import Tensor, join

SIZE = EPOCH_S * RATE_HZ

_BANDS = len(live.BAND_EDGES) - 1
_LINE_EDGES_HZ = np.array([0, 1, 6, 30])


def measure(waveform: Tensor, power: Tensor, clipped_share: Tensor, size: Tensor) -> Tensor:
    """[batch, measures], from the first `size` samples of `waveform` and the `power` of its transform."""
    spectra, over_time = _over_time(waveform, size)
    shapes = _asinh(spectra[:, :2] @ live.SHAPE.T).reshape(-1)
    distances = (spectra[:, 1:] @ live.MISFITS.T).reshape(-1, _BANDS)
    misfits = (distances.sum_of_squares() + 1e-3).log().reshape(-1)
    rest = [_lines(power, size), _waves(waveform, size), clipped_share.sqrt(), (size / RATE_HZ).log()]
    return join([shapes, misfits, over_time, *rest])


def _means_between(edges: np.ndarray, size: int) -> np.ndarray:
    """[size, edges - 1]: a product with it averages from each edge to the next."""
    places = np.arange(size)[:, None]
    return np.asarray(((edges[:-1] <= places) & (places < edges[1:])) / np.diff(edges))


def _asinh(values: Tensor) -> Tensor:
    return values.apply("Sign") * (abs(values) + (values.square() + 1).sqrt()).log()


def _over_time(waveform: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """The typical, the quiet and the mean spectrum [batch, 3, bands], and how the bands change."""
    bins = len(live.HANN) // 2
    power = frame_power(waveform.reshape(EPOCH_S, RATE_HZ), live.HANN / math.sqrt(len(live.HANN)), bins)
    whole = ((size / RATE_HZ).floor() - 1 > np.arange(EPOCH_S - 1)).reshape(1, -1)
    shares = whole / whole.sum().at_least(1.0)  # A product with these is a mean over the pieces.
    by_band = power @ _means_between(live.BAND_EDGES, bins) + FLOOR / np.diff(live.BAND_EDGES)
    logs = by_band.log()
    typical, mean = shares @ logs, (shares @ by_band).at_least(FLOOR * FLOOR).log()
    is_quiet = whole * ~(logs.sum().reshape(1, -1) > typical.sum() + 1e-6)
    quiet = is_quiet @ logs / is_quiet.sum().at_least(1.0)

    swings = (logs - typical) @ _means_between(live.GROUP_EDGES, _BANDS)
    variances = shares @ swings.square() + 1e-4
    together = shares @ (swings[:, :, 1:] * swings[:, :, :-1]) / (variances[:, :, 1:] * variances[:, :, :-1]).sqrt()
    sums = whole @ power
    peaks = ((sums[:, :, 4:-5] + FLOOR) / (sums[:, :, 1:-8] * sums[:, :, 7:-2] + FLOOR * FLOOR).sqrt()).log()
    burstiness = ((mean - typical).at_least(0.0) + 0.02).log()
    sharpness = [_asinh(peaks.max().at_least(0.0)), (peaks.sum_of_squares() + 1e-3).log()]
    return join([typical, quiet, mean], 1), join([burstiness, variances.log(), together, *sharpness]).reshape(-1)


def _lines(power: Tensor, size: Tensor) -> Tensor:
    top_hz = int(_LINE_EDGES_HZ[-1])
    bins = power[:, : top_hz * EPOCH_S] + FLOOR
    by_hz = bins.reshape(top_hz, EPOCH_S)
    gathered = ((by_hz / by_hz.sum()).sum_of_squares() * EPOCH_S).log().reshape(-1)
    # The zeros after a short signal spread each line over more bins.
    strongest = bins.max() / bins.sum() * SIZE / size
    return join([gathered @ _means_between(_LINE_EDGES_HZ, top_hz), strongest.log()])


def _waves(waveform: Tensor, size: Tensor) -> Tensor:
    """Axis 1 holds the waves, and then their slopes."""
    waves, count = waveform.reshape(1, SIZE), size.reshape(1, 1) - 1
    slopes = waves[:, :, 1:] - waves[:, :, :-1]
    values = join([waves[:, :, 1:], slopes], 1) * (count > np.arange(SIZE - 1))
    squares = values.square()
    absolute, second, third, fourth = (
        (total + FLOOR) / count
        for total in (abs(values).sum(), squares.sum(), (squares * values).sum(), squares.sum_of_squares())
    )
    kurtosis = (abs((fourth / second.square()).log()) + 0.1).log()
    skew = _asinh(3 * abs(third) / (second * second.sqrt()))

    half, order = (count / 2).floor(), np.arange(SIZE // 2)
    sharpness = abs(slopes).pad(0, 1).reshape(1, -1, 2) @ np.ones((2, 1))
    slow = join([waves[:, :, ::2], sharpness.reshape(1, -1) - 2 * absolute[:, 1:]], 1) * (half > order)
    correlations = _lagged_products(slow * (half - LONGEST_LAG > order), slow) / (slow.sum_of_squares() + FLOOR)
    rhythm = [correlations.max().at_least(0.0), correlations.min().at_most(0.0)]
    return join([kurtosis, skew, absolute / second.sqrt(), *rhythm]).reshape(-1)


def _lagged_products(earlier: Tensor, later: Tensor) -> Tensor:
    """[batch, 2, lags]. In blocks as long as the longest lag, each is the sum of a diagonal of one small product."""
    block = LONGEST_LAG
    filling = -(SIZE // 2) % block
    blocks = later.pad(0, filling + block).reshape(2, -1, block)
    pairs = join([blocks[:, :, :-1], blocks[:, :, 1:]])
    products = earlier.pad(0, filling).reshape(2, -1, block).transpose(0, 1, 3, 2) @ pairs
    # With rows that are longer by one, the diagonals become columns.
    columns = products.reshape(2, -1).pad(0, block).reshape(2, block, 2 * block + 1).sum(2)
    return columns.reshape(2, -1)[:, :, SHORTEST_LAG : LONGEST_LAG + 1]
