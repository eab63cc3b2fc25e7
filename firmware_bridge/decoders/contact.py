"""A device's own word on which of its electrodes touch the skin."""

from collections.abc import Sequence

import numpy as np

from streamsleep.stream.off_skin import off_skin_uv

_VALID_S = 5.0


class ContactFlags:
    """A flag that is not repeated lapses, so that one lost message cannot cost the night."""

    def __init__(self, electrodes: int, rate_hz: float) -> None:
        self._off_until = [0] * electrodes
        self._valid_samples = round(_VALID_S * rate_hz)

    def report(self, off_skin: Sequence[bool], position: int) -> None:
        self._off_until = [position + self._valid_samples if off else 0 for off in off_skin]

    def off_skin(self, position: int) -> list[bool]:
        return [position < until for until in self._off_until]

    def mark(self, samples_uv: np.ndarray, position: int) -> None:
        """Overwrite those of the samples [electrodes, n], which begin at `position`, that are flagged."""
        for row, until in enumerate(self._off_until):
            if position < until:
                samples_uv[row, : until - position] = off_skin_uv(row)
