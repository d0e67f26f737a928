"""Which variance parameters the design cannot tell apart, whatever the responses are.

The covariance of the rows' predictors and errors is a sum of known matrices A_k, each times one
variance or covariance. Those are identified exactly if the A_k are linearly independent
(Demidenko 2013, section 3.2), and beside fixed effects, if they stay so once the fixed effects are
projected out. No matrix of rows by rows is formed: matrices are independent if their products with
a few arbitrary vectors are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayeslong._messages import listing
from bayeslong._typing import Array
from bayeslong.random_effects.components import VarianceComponents
from bayeslong.random_effects.design import RandomEffectsDesign

#: A combination of the A_k, each of length one, vanishes if its squared length is under this.
_VANISHING = 1e-12
#: A parameter takes part in such a combination if its share of it is above this.
_INVOLVED = 1e-4

#: From a vector over the rows to its product with each A_k, shaped (k, rows).
_Products = Callable[[Array], Array]


@dataclass(frozen=True)
class Unidentified:
    """Parameters that the covariance of the rows does not determine.

    They are `absorbed` if the fixed effects are the cause, and otherwise mimic each other.
    """

    names: list[str]
    absorbed: bool

    @property
    def reason(self) -> str:
        """Why, and what to do, as a clause."""
        if self.absorbed:
            return (
                f"the design cannot tell {listing(self.names)} from the fixed effects, which "
                "already fit the differences between those groups; keep the factor either as a "
                "term or in the group term"
            )
        return (
            f"the design cannot tell {listing(self.names)} apart, since different values of them "
            "give the rows the same covariance; simplify the group terms, in which a random slope "
            "needs three or more rows in a group, and a covariate that varies among them"
        )


def _effect_products(design: RandomEffectsDesign, vector: Array) -> list[Array]:
    """`vector` times the derivative of Z G Z' by each entry in the lower triangles of G."""
    z, index = design.columns.T, design.index.T
    totals = [np.bincount(at, x * vector)[at] for x, at in zip(z, index, strict=True)]
    return [
        z[a] * totals[a] if a == b else z[a] * totals[b] + z[b] * totals[a]
        for a, b in zip(*design.positions, strict=True)
    ]


def _vanishing_combinations(products: _Products, project: _Products, rows: int) -> Array:
    """Columns c with sum c_k A_k = 0, once both sides of it are projected by `project`."""
    rng, count, tried = np.random.default_rng(0), 1, 0
    gram: Array = np.zeros(())
    squares: Array = np.zeros(())
    while tried < count:  # one vector shows independence, but dependence needs one for each A_k
        vector = rng.random(rows) - 0.5
        whole = products(project(vector))
        projected, count, tried = project(whole), len(whole) + 1, tried + 1
        gram = gram + projected @ projected.T
        squares = squares + np.einsum("ki,ki->k", whole, whole)
        # What is only rounding error must not be scaled up to a length of one.
        lengths = np.sqrt(np.maximum(squares, tried * (vector @ vector) * _VANISHING**0.5))
        values, combinations = np.linalg.eigh(gram / np.outer(lengths, lengths))
        if values[0] > _VANISHING:
            break
    combinations = combinations[:, values <= _VANISHING]
    return np.where(np.abs(combinations) > _INVOLVED, combinations, 0.0) / lengths[:, None]


def _involved(components: VarianceComponents, combinations: Array) -> list[str]:
    """The standard deviations and correlations, on the user's scale, that `combinations` change."""
    basis, (a, b) = components.basis, components.pairs
    scales, changed = np.linalg.norm(basis, axis=1), np.zeros(components.basis.shape, bool)
    for entries in combinations.T:
        change = np.zeros(basis.shape)
        change[components.positions] = change[components.positions[::-1]] = entries
        relative = np.abs(basis @ change @ basis.T) / np.outer(scales, scales)
        changed |= relative > _INVOLVED * relative.max()
    sds = changed.diagonal()
    involved = np.r_[sds, changed[a, b] | sds[a] | sds[b]]
    return [name for name, flag in zip(components.names, involved, strict=True) if flag]


def unidentified(
    design: RandomEffectsDesign,
    components: VarianceComponents,
    fixed: Array,
    dispersion: tuple[Array, Sequence[str]] | None,
    *,
    binary: bool,
) -> Unidentified | None:
    """The variance parameters that the design leaves open, or None if there are none.

    Parameters
    ----------
    fixed
        The unpenalised columns of the mean.
    dispersion
        The columns of the dispersion's predictor and their names, if the rows' own variances are
        parameters.
    binary
        Whether each row is one trial, whose variance says nothing that its mean does not.
    """
    if not design.width:
        return None
    rows, (a, b) = len(fixed), design.positions
    columns, names = dispersion or (np.empty((rows, 0)), [])

    def products(vector: Array) -> Array:
        return np.array([*_effect_products(design, vector), *(columns.T * vector)])

    def between_rows(vector: Array) -> Array:
        diagonals = design.columns.T[a] * design.columns.T[b] * np.where(a == b, 1, 2)[:, None]
        return products(vector) - diagonals * vector

    pseudoinverse = np.linalg.pinv(fixed.T @ fixed, hermitian=True)

    def beside_fixed(values: Array) -> Array:
        return values - (values @ fixed) @ pseudoinverse @ fixed.T

    absorbed = _vanishing_combinations(products, beside_fixed, rows)
    if not (binary or absorbed.size):
        return None
    mimicking = _vanishing_combinations(between_rows if binary else products, np.asarray, rows)
    combinations = mimicking if mimicking.size else absorbed
    involved = _involved(components, combinations[: len(a)])
    if not involved:
        return None
    return Unidentified(
        [*names] * bool(combinations[len(a) :].any()) + involved, not mimicking.size
    )
