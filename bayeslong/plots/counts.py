"""The hanging rootogram (Kleiber and Zeileis 2016)."""

from typing import Any

import numpy as np
import pandas as pd

from bayeslong.plots import canvas


def rootogram(ax: Any, frequencies: pd.DataFrame) -> None:
    """Hang the root of each ``observed`` frequency from the root of the ``expected`` one."""
    from matplotlib.ticker import MaxNLocator

    width = frequencies["to"] - frequencies.index + 1
    middle = frequencies.index + (width - 1) / 2
    observed, expected = np.sqrt(frequencies["observed"]), np.sqrt(frequencies["expected"])
    ax.use_sticky_edges = False  # or the lowest bar would end on the axis, and look cut off
    ax.bar(
        middle, observed, 0.85 * width, expected - observed, color=canvas.FAINT, label="observed"
    )
    ax.plot(middle, expected, "o-", color=canvas.FITTED, markersize=3.5, label="expected")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    canvas.label(ax, "Hanging rootogram", frequencies.index.name, "sqrt(frequency)", legend=True)
