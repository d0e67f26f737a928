"""Working correlations: their moment estimates, their inverses, and what the residuals show."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from bayeslong._messages import plural
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices
from bayeslong.covariance.patterns import Patterns
from bayeslong.design.panel import Panel
from bayeslong.models.marginal import blocks
from bayeslong.models.marginal.blocks import BlockDiagonal

TITLES = {
    "exchangeable": "exchangeable",
    "independence": "independence",
    "ar1": "AR(1)",
    "ma1": "MA(1)",
    "lag": "stationary lag",
    "unstructured": "unstructured",
}

#: A correlation matrix with an eigenvalue below this is taken as singular.
SINGULAR = 1e-8


class PairWeights(NamedTuple):
    """A row has the weight `later`. A pair has that of its later row, times `earlier`."""

    later: Array
    earlier: Array


@dataclass(frozen=True)
class WorkingCorrelation:
    """One `structure` of working correlation on a panel, whose sorted rows lie at `steps`.

    Each parameter is the mean product of Pearson residuals over its class of pairs of visits,
    divided by their mean square (Nadarajah 2016), with no correction for degrees of freedom.
    With `weights` both are weighted means.
    """

    structure: str
    panel: Panel
    steps: Indices
    weights: PairWeights | None = None

    #: Whether the parameters are estimated, and whether the matrices depend on the rows' means.
    estimated: ClassVar[bool] = True
    stationary: ClassVar[bool] = True

    @cached_property
    def max_visits(self) -> int:
        return int(self.panel.sizes.max())

    @property
    def name(self) -> str:
        """The `structure`, unless no subject has two visits."""
        return self.structure if self.max_visits > 1 else "independence"

    def at_means(self, means: Array) -> Self:
        """This correlation, for sorted rows that have these `means`."""
        return self

    def of_rows(self, panel: Panel) -> Self:
        """This correlation on another `panel`, whose order lists some of the sorted rows."""
        weights = self.weights and PairWeights(*(x[panel.order] for x in self.weights))
        return replace(self, panel=panel, steps=self.steps[panel.order], weights=weights)

    @cached_property
    def _distinct_steps(self) -> Indices:
        return np.unique(self.steps)

    @cached_property
    def _gaps(self) -> Indices:
        """Steps since the subject's previous row; 0 for a first visit."""
        return np.where(self.panel.visits > 0, np.diff(self.steps, prepend=0), 0)

    def _enforce_size(self) -> None:
        cells = 4.0 * float((self.panel.sizes.astype(float) ** 2).sum())
        what = "The number of cells needed for every pair of visits"
        enforce_limit("DESIGN_CELLS", cells, what, "Use correlation='exchangeable' or 'ar1'.")

    def _positions(self, steps: Indices) -> Indices:
        """The steps, or their ranks where each two of them have their own correlation."""
        return (
            np.searchsorted(self._distinct_steps, steps) if self.name == "unstructured" else steps
        )

    def _key(self, later: Indices, earlier: Indices) -> Indices:
        """A number that pairs of `_positions` share if they have the same parameter."""
        if self.name != "unstructured":
            return later - earlier
        return earlier * len(self._distinct_steps) + later

    @cached_property
    def _classes(self) -> tuple[Indices, Indices, Indices, Indices]:
        """The later and earlier row of each pair in use, its class, and each class's key."""
        if self.name in ("ar1", "ma1"):
            later = np.flatnonzero(self._gaps == 1)
            return later, later - 1, np.zeros_like(later), np.ones(1, np.intp)
        self._enforce_size()
        (later, earlier), positions = self.panel.pairs, self._positions(self.steps)
        codes, keys = pd.factorize(self._key(positions[later], positions[earlier]), sort=True)
        return later, earlier, codes, keys

    @cached_property
    def counts(self) -> Indices:
        """The number of pairs behind each parameter."""
        if self.name == "independence":
            return np.zeros(0, np.intp)
        if self.name == "exchangeable":
            return self.panel.pair_starts[-1:]
        return np.bincount(self._classes[2], minlength=1)

    @property
    def labels(self) -> list[str]:
        """The name of each parameter."""
        if self.name in ("independence", "exchangeable"):
            return ["any pair"] * len(self.counts)
        if self.name != "unstructured":
            return [f"lag {key}" for key in self._classes[3]]
        first, second = (
            self._distinct_steps[x] + 1 for x in divmod(self._classes[3], len(self._distinct_steps))
        )
        return [f"visits {a}, {b}" for a, b in zip(first, second, strict=True)]

    def _pair_weights(self, later: Indices, earlier: Indices) -> Array:
        if self.weights is None:
            return np.ones(len(later))
        return self.weights.later[later] * self.weights.earlier[earlier]

    def _sums_over_all_pairs(self, values: Array) -> Array:
        """Each subject's weighted sum of the products of `values` over all its pairs."""
        panel = self.panel
        if self.weights is None:
            return (panel.totals(values) ** 2 - panel.totals(values**2)) / 2
        earlier = self.weights.earlier * values
        before = np.cumsum(earlier) - earlier
        before -= before[panel.starts[panel.codes]]
        return panel.totals(self.weights.later * values * before)

    def products(self, residuals: Array) -> tuple[Array, Array]:
        """For a structure of one parameter, each subject's sums of products and of weights."""
        panel = self.panel
        if self.name == "exchangeable":
            pairs = np.diff(panel.pair_starts).astype(float)
            if self.weights is not None:
                pairs = self._sums_over_all_pairs(np.ones(len(residuals)))
            return self._sums_over_all_pairs(residuals), pairs
        later, earlier = self._classes[:2]
        subjects, weights = panel.codes[later], self._pair_weights(later, earlier)
        sums = np.bincount(
            subjects, weights * residuals[later] * residuals[earlier], len(panel.sizes)
        )
        return sums, np.bincount(subjects, weights, len(panel.sizes))

    def mean_square(self, residuals: Array) -> float:
        """The estimate of the scale, from the Pearson residuals of the sorted rows."""
        if self.weights is None:
            return float(residuals @ residuals) / len(residuals)
        return float(np.average(residuals**2, weights=self.weights.later))

    def scale_influence(self, standardised: Array) -> Array:
        """Each subject's part in the relative error of `mean_square`."""
        weights = np.ones(len(standardised)) if self.weights is None else self.weights.later
        return self.panel.totals(weights * (standardised**2 - 1)) / weights.sum()

    def estimate(self, residuals: Array, scale: float) -> Array:
        """The parameters, from the Pearson residuals of the sorted rows and their `scale`."""
        if self.name == "independence":
            return np.zeros(0)
        if self.name == "exchangeable":
            sums, weights = self.products(residuals)
            return np.array([sums.sum() / weights.sum() / scale])
        later, earlier, codes, _ = self._classes
        weights = self._pair_weights(later, earlier)
        sums = np.bincount(codes, weights * residuals[later] * residuals[earlier], 1)
        return sums / np.bincount(codes, weights, 1) / scale

    def notes(self, alpha: Array) -> list[str]:
        """What a summary should say of the estimate `alpha`."""
        return []

    def of_pairs(self, alpha: Array, one: Indices, other: Indices) -> Array:
        """The correlation of two sorted rows of one subject."""
        return self.between(alpha, self.steps[one], self.steps[other])

    def matrices(self, alpha: Array, rows: Indices) -> Array:
        """The matrices of subjects whose sorted `rows` are given, shaped (subjects, visits)."""
        return self.of_pairs(alpha, rows[:, :, None], rows[:, None, :])

    def between(self, alpha: Array, one: Indices, other: Indices) -> Array:
        """The correlation of visits at two steps; NaN if no such pair was observed."""
        later, earlier = np.maximum(one, other), np.minimum(one, other)
        lags = later - earlier
        if self.name in ("independence", "exchangeable"):
            values = np.full(lags.shape, alpha.sum())
        elif self.name in ("ar1", "ma1"):
            values = alpha[0] ** lags if self.name == "ar1" else alpha[0] * (lags == 1)
        else:
            keys, wanted = (
                self._classes[3],
                self._key(self._positions(later), self._positions(earlier)),
            )
            index = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            values = np.where(keys[index] == wanted, alpha[index], np.nan)
        return np.where(lags == 0, 1.0, values)

    def _pattern_keys(self) -> Indices:
        """A number for each sorted row. Subjects whose rows have the same ones share a matrix."""
        firsts = self.steps[self.panel.starts[self.panel.codes]]
        return self.steps if self.name == "unstructured" else self.steps - firsts

    @cached_property
    def _patterns(self) -> Patterns:
        self._enforce_size()
        return Patterns.of(self.panel, self._pattern_keys())

    def _matrices(self, alpha: Array) -> list[Array]:
        return [self.matrices(alpha, rows) for rows in self._patterns.schedules()]

    @cached_property
    def _longest_run(self) -> int:
        """The most visits in a row that are each one step apart."""
        return int(np.diff(np.flatnonzero(np.r_[self._gaps != 1, True])).max())

    def bounds(self) -> tuple[float, float]:
        """The open range of the parameter of a structure that has just one."""
        if self.name == "exchangeable":
            return -1 / (self.max_visits - 1), 1.0
        limit = 1.0 if self.name == "ar1" else 0.5 / np.cos(np.pi / (self._longest_run + 1))
        return -limit, limit

    def is_positive_definite(self, alpha: Array) -> bool:
        """Whether every subject's matrix is positive definite."""
        if not np.isfinite(alpha).all():
            return False
        if self.name in ("lag", "unstructured"):
            return self._smallest_eigenvalue(alpha) > SINGULAR
        if self.name == "independence":
            return True
        low, high = self.bounds()
        return bool(low * (1 - SINGULAR) < alpha[0] < high * (1 - SINGULAR))

    def _smallest_eigenvalue(self, alpha: Array) -> float:
        return min(float(np.linalg.eigvalsh(x).min()) for x in self._matrices(alpha))

    def why_not_definite(self, alpha: Array) -> str:
        """Why `alpha` cannot be used, and what to do."""
        if self.name in ("lag", "unstructured"):
            cause = (
                f"its smallest eigenvalue is {self._smallest_eigenvalue(alpha):.3g}, and its "
                "least supported parameter rests on "
                f"{plural(int(self.counts.min()), 'pair')} of visits"
            )
        else:
            low, high = self.bounds()
            visits = self._longest_run if self.name == "ma1" else self.max_visits
            cause = (
                f"its parameter is estimated as {alpha[0]:.3f}, but with up to {visits} visits it "
                f"must lie between {low:.3f} and {high:.3f}"
            )
        others = [repr(x) for x in ("ar1", "exchangeable", "independence") if x != self.name]
        return (
            f"The {TITLES[self.name]} working correlation is not positive definite: {cause}. Use "
            f"correlation={' or '.join(others)}; robust inference is valid under any of them."
        )

    def _blocks(self, form: int, entries: Array, offsets: Indices | None = None) -> BlockDiagonal:
        offsets = np.zeros(0, np.intp) if offsets is None else offsets
        return BlockDiagonal(
            self.panel.starts, np.array([form], np.intp), np.array(entries, float), offsets
        )

    def _dense(self, function: Callable[[Array], Array], alpha: Array) -> BlockDiagonal:
        """`function` of each subject's whole matrix."""
        entries = [function(x).ravel() for x in self._matrices(alpha)]
        return self._blocks(blocks.DENSE, np.concatenate(entries), self._patterns.offsets)

    def inverse(self, alpha: Array) -> BlockDiagonal:
        """The inverse of each subject's own matrix, which must be positive definite."""
        if self.name == "independence":
            return self._blocks(blocks.IDENTITY, alpha)
        if self.name == "exchangeable" and self.stationary:
            return self._blocks(blocks.EXCHANGEABLE, alpha)
        if self.name in ("ar1", "ma1"):
            rows = np.arange(len(self.steps))
            before = self.of_pairs(alpha, rows, rows - (self._gaps > 0))
            return self._blocks(blocks.MARKOV if self.name == "ar1" else blocks.BANDED, before)
        return self._dense(np.linalg.inv, alpha)

    def correlate(self, alpha: Array, noise: Array) -> Array:
        """Independent standard normal `noise` for the sorted rows, given this correlation."""
        panel = self.panel
        if self.name in ("independence", "exchangeable") and self.stationary:
            rho, sizes = alpha.sum(), panel.sizes[panel.codes]
            means = panel.totals(noise)[panel.codes] / sizes
            return np.sqrt(1 - rho) * (noise - means) + np.sqrt(1 + (sizes - 1) * rho) * means
        return self._dense(np.linalg.cholesky, alpha)(noise)

    def by_lag(self, residuals: Array, alpha: Array, count: int) -> tuple[Indices, Array]:
        """The `count` shortest lags, and what each subject has at each.

        The second result is shaped (4, subjects, lags): the numbers of pairs, and the weighted
        sums over them of 1, of the products of `residuals`, and of the working correlations.
        """
        panel, subjects = self.panel, len(self.panel.sizes)

        def pairs_apart(visits: int) -> tuple[Indices, Indices, Indices]:
            later = np.flatnonzero(panel.visits >= visits)
            return later, later - visits, self.steps[later] - self.steps[later - visits]

        # A pair more than `count` visits apart spans `count` shorter lags, so it is not needed.
        separations = range(1, min(count, self.max_visits - 1) + 1)
        observed_lags = [pd.unique(pairs_apart(visits)[2]) for visits in separations]
        lags = np.unique(np.concatenate([np.zeros(0, np.intp), *observed_lags]))[:count]
        sums = np.zeros((4, subjects * len(lags)))
        for visits in separations:
            later, earlier, gaps = pairs_apart(visits)
            later, earlier, gaps = (x[gaps <= lags[-1]] for x in (later, earlier, gaps))
            cells = panel.codes[later] * len(lags) + np.searchsorted(lags, gaps)
            weights, working = (
                self._pair_weights(later, earlier),
                self.of_pairs(alpha, later, earlier),
            )
            products = residuals[later] * residuals[earlier]
            terms = (weights > 0, weights, weights * products, weights * working)
            sums += [np.bincount(cells, x, sums.shape[1]) for x in terms]
        return lags, sums.reshape(4, subjects, len(lags))
