"""The look that all plots of the reports share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes


def style_axes(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)


def set_title(axes: Axes, text: str) -> None:
    """With a `y`, Matplotlib does not measure every label to place it."""
    axes.set_title(text, loc="left", fontsize=10, fontweight="bold", y=1)


def draw_steps(axes: Axes, values: np.ndarray, width: float, **style: Any) -> None:
    """Bars side by side from 0 on, with none for NaN. `stairs` is slow for a night's epochs."""
    edges = np.arange(len(values) + 1) * width
    axes.fill_between(edges, np.append(np.nan_to_num(values), 0), step="post", linewidth=0, **style)
