"""A picture of where a network attends, as plain values that a report can draw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class AttentionMap:
    """`values[rows, columns]`, with a name for each axis and for each of its positions."""

    title: str
    values: np.ndarray
    row_axis: str
    column_axis: str
    rows: Sequence[str]
    columns: Sequence[str]
