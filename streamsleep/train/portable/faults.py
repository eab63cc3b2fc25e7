"""The plain faults of `dsp.quality`: an epoch that is missing, not finite, flat or railed."""

from streamsleep.dsp import quality
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ
from streamsleep.stages import EPOCH_S
from streamsleep.stream.off_skin import OFF_SKIN_RANGE_UV
from streamsleep.train.portable.gaps import Samples
from streamsleep.train.portable.tensors import Mask, Tensor

CODES = {verdict: float(code) for code, verdict in enumerate(quality.VERDICTS)}

_RAIL_STRIDE = 7


def judge(samples: Samples, filtered: Tensor, rate_hz: int) -> Tensor:
    """The code [batch, 1] that `quality.judge` gives."""
    size = EPOCH_S * rate_hz
    finite, usable, missing = samples.finite.sum(), samples.usable.sum(), samples.raw.is_nan().sum()
    not_finite, stuck = size - finite - missing, finite - usable
    magnitudes = abs(samples.raw)
    off_skin = ((magnitudes > OFF_SKIN_RANGE_UV[0]) & (magnitudes < OFF_SKIN_RANGE_UV[1])).sum()
    garbage = (2 * off_skin > not_finite).choose(CODES[quality.NO_CONTACT], CODES[quality.NOT_FINITE])
    absent = (missing < not_finite).choose(garbage, CODES[quality.MISSING])

    at_extremes, spread = count_extremes(samples.values[:, ::_RAIL_STRIDE], samples.finite[:, ::_RAIL_STRIDE] > 0)
    railed = (spread > 0) & (2 * at_extremes > len(range(0, size, _RAIL_STRIDE)))
    seconds = filtered.reshape(EPOCH_S, OUTPUT_RATE_HZ)
    lively = (abs(seconds - seconds[:, :, :1]).max() > quality.FLAT_RANGE_UV).reshape(-1).sum()

    held = railed.choose(CODES[quality.RAILED], CODES[quality.FLAT])
    present = (2 * lively < EPOCH_S).choose(
        CODES[quality.FLAT], railed.choose(CODES[quality.RAILED], CODES[quality.OK])
    )
    return (2 * usable < size).choose((missing.at_least(not_finite) > stuck).choose(absent, held), present)


def count_extremes(values: Tensor, counted: Mask) -> tuple[Tensor, Tensor]:
    """How many of the `counted` values are the lowest or the highest of them, and how far those two lie apart."""
    inside, aside = values * counted, ~counted * quality.LARGEST_UV
    for_lowest, for_highest = inside + aside, inside - aside
    lowest, highest = for_lowest.min(), for_highest.max()
    return for_lowest.equals(lowest).sum() + for_highest.equals(highest).sum(), highest - lowest
