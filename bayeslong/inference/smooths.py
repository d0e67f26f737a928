"""An estimate's splines as users know them: each surface whole, though it is fitted in pieces."""

from typing import Any

import numpy as np

from bayeslong.design.surfaces import whole_label
from bayeslong.inference.estimate import Estimate


def whole_smooths(estimate: Estimate) -> dict[str, dict[str, Any]]:
    """For each curve and surface: its ``names``, ``edf`` and ``penalty``, and its ``pieces``.

    The pieces are keys of ``extras["smooths"]``. A surface has no single penalty, and gives NaN.
    """
    wholes: dict[str, dict[str, Any]] = {}
    for label, piece in estimate.extras.get("smooths", {}).items():
        whole = wholes.setdefault(whole_label(label), {"names": [], "edf": 0.0, "pieces": []})
        whole["names"] += piece["names"]
        whole["edf"] += piece["edf"]
        whole["penalty"] = np.nan if whole["pieces"] else piece["penalty"]
        whole["pieces"].append(label)
    return wholes
