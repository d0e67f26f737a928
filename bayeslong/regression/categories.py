"""The parameters of a model whose response is a category: a set of coefficients for each logit."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from bayeslong.core.layout import Part
from bayeslong.engine.linalg import block_diagonal


def _for_each_logit(part: Part, logits: list[str], columns: list[str]) -> Part:
    """`part`, with its coefficients repeated for each of the `logits`."""
    starts = len(part.columns) * np.arange(len(logits))
    return replace(
        part,
        columns=columns,
        transform=block_diagonal(*[part.transform] * len(logits)),
        centre=np.tile(part.centre, len(logits)),
        terms={term: (starts[:, None] + x).ravel() for term, x in part.terms.items()},
        blocks=[
            replace(
                block,
                label=f"{logit}~{block.label}",
                columns=block.columns + start,
                penalised=block.penalised + start,
            )
            for logit, start in zip(logits, starts, strict=True)
            for block in part.blocks
        ],
    )


def threshold_labels(categories: list[Any]) -> list[str]:
    return [f"{below}|{above}" for below, above in pairwise(categories)]


def threshold_part(nominal: Part, categories: list[Any], shift: Any) -> Part:
    """The thresholds ``a|b``, each followed by its nominal effects ``a|b:x``.

    `shift` is that of the mean's design. The working thresholds are those of an average row.
    """
    logits = threshold_labels(categories)
    columns = [
        logit if column == "Intercept" else f"{logit}:{column}"
        for logit in logits
        for column in nominal.columns
    ]
    part = _for_each_logit(nominal, logits, columns)
    return replace(
        part,
        shift={"mean": np.tile(-shift, (len(logits), 1))},
        ordered=part.terms["Intercept"].tolist(),
    )


def baseline_part(mean: Part, categories: list[Any]) -> Part:
    """The coefficients ``level~term`` of each category but the first."""
    logits = [str(label) for label in categories[1:]]
    return _for_each_logit(mean, logits, [f"{x}~{name}" for x in logits for name in mean.columns])
