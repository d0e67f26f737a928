"""The binned table of paths, its expected counts, and the estimate that fits them best."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayeslong._messages import plural
from bayeslong._typing import Array, Indices
from bayeslong.engine.newton import Evaluation, maximize
from bayeslong.errors import EstimationError
from bayeslong.gof.path.bins import SMALLEST_COUNT, bin_columns, pearson, pool_rows
from bayeslong.gof.path.stretches import Stretches
from bayeslong.models.alr.future import FutureVisits
from bayeslong.models.alr.model import ALR
from bayeslong.models.alr.origins import Origins
from bayeslong.models.alr.series import unique_rows
from bayeslong.models.alr.trellis import Trellis, all_paths, path_probabilities

Strata = list[tuple[Indices, list[str]]]

#: Singular values of the standardised Jacobian count towards its rank above this share of the
#: largest. The largest is taken as at least `_RANK_FLOOR`, so that pure rounding has rank zero.
_RANK_TOLERANCE, _RANK_FLOOR = 1e-6, 1e-3
#: The refit's Levenberg-Marquardt damping, as a multiple of the gradient's norm, and its floor.
_DAMPING, _MIN_DAMPING = 0.3, 1e-9
#: The refit aims for this Newton decrement, within this many iterations.
_TOLERANCE, _MAX_ITERATIONS = 1e-9, 500
#: A refit that stops short is accepted below this decrement, about the error of the statistic.
_ACCEPTABLE_DECREMENT = 1e-4
#: The refit starts the effects' standard deviation at this or more, and may add this much to it.
_LEAST_START, _SD_MARGIN = 0.2, 1.0
#: A refitted standard deviation under this is zero.
_ZERO_SD = 0.01


@dataclass(frozen=True)
class PoolingRules:
    """The size at which a row is pooled, and the expected counts that make a bin or a last bin."""

    row_threshold: int
    cutoff: float
    min_last: float


def _brief(texts: list[str], shown: int) -> str:
    return " | ".join(texts[:shown]) + f" and {len(texts) - shown:,} more" * (len(texts) > shown)


class PathSection:
    """The rows and bins of the stretches of one length.

    The stretches of one row that have the same start, past and covariates have the same path
    probabilities, which are computed once. Each such set is a member of the row.

    Attributes
    ----------
    counts
        The number of stretches in each member.
    mixed
        Whether the stretches of some stratum differ in their covariates.
    edges, bins
        The transitions (steps, origins, paths) and the bin (members, paths) of every path.
    origins
        The members, each split by the values that its effect may have.
    observed, at_fit
        The count of each bin, and that which the fit expects.
    labels
        Each bin's row, that row's groups, and the bin's paths.
    """

    def __init__(
        self,
        model: ALR,
        params: Array,
        stretches: Stretches,
        chosen: Indices,
        strata: Strata,
        rules: PoolingRules,
    ) -> None:
        series, length = model.rows.series, int(stretches.steps[chosen[0]])
        paths = all_paths(series.states, length)
        future = FutureVisits.of(
            model, series, stretches.subjects[chosen], stretches.visits[chosen], length
        )
        keys = np.column_stack([future.memory, *(codes[chosen] for codes, _ in strata)])
        examples, groups = unique_rows(keys)
        pooled = pool_rows(np.bincount(groups), rules.row_threshold)
        row_of = np.arange(len(pooled)).repeat([len(x) for x in pooled])
        rows = row_of[np.argsort(np.concatenate(pooled))][groups]

        alike = np.column_stack([rows, future.patterns()[1], stretches.pasts(model, chosen)])
        representatives, members = unique_rows(alike)
        self.mixed, self.counts = len(representatives) > len(examples), np.bincount(members)
        probabilities = self._follow(
            model,
            params,
            stretches.subjects[chosen[representatives]],
            future.take(representatives),
            paths,
        )
        begins = np.searchsorted(rows[representatives], np.arange(len(pooled)))
        expected = np.add.reduceat(self.counts[:, None] * probabilities, begins)

        def group_text(group: int) -> str:
            stretch = examples[group]
            start = f"start {model.history.text(future.memory[stretch])}"
            return ", ".join([start, *(names[codes[chosen[stretch]]] for codes, names in strata)])

        bins = np.empty(expected.shape, dtype=np.intp)
        self.labels: list[tuple[int, list[str], list[str]]] = []
        texts = [series.states.text(path) for path in paths.tolist()]
        for row, row_groups in enumerate(pooled):
            group_texts = [group_text(group) for group in row_groups]
            for columns in bin_columns(expected[row], rules.cutoff, rules.min_last):
                bins[row, columns] = len(self.labels)
                self.labels.append((row, group_texts, [texts[k] for k in columns]))
        self.bins, self.length = bins[rows[representatives]], length
        self.at_fit = np.bincount(bins.ravel(), expected.ravel(), len(self.labels))
        numbers = unique_rows(np.vstack([paths, stretches.paths(series, chosen)]))[1]
        observed_paths = np.argsort(numbers[: len(paths)])[numbers[len(paths) :]]
        self.observed = np.bincount(bins[rows, observed_paths], minlength=len(self.labels))
        self._prepare_drawing(probabilities, bins.min(axis=1)[rows[representatives]])
        self._prepare_jacobian()

    def _follow(
        self, model: ALR, params: Array, subjects: Indices, future: FutureVisits, paths: Indices
    ) -> Array:
        """Lay out the members' paths, and give their probabilities with any effect averaged out."""
        # The refit may move a standard deviation far, so the grid allows for a larger one.
        points = model.grid_points(params + _SD_MARGIN, int(future.visits.max()) + paths.shape[1])
        self.origins = Origins(model, model.rows.series, subjects, future, points)
        patterns, pattern_of = self.origins.future.patterns()
        trellis = Trellis(patterns)
        self.transitions, self.edges = trellis.transitions, trellis.edges(paths)[:, pattern_of]
        self.jacobians = self.transitions.jacobians(model.transform)
        each = path_probabilities(self.transitions.probabilities(params), self.edges)
        starts = np.searchsorted(self.origins.owners, np.arange(len(subjects)))
        return np.add.reduceat(self.origins.weights(params)[:, None] * each, starts)

    def _prepare_drawing(self, probabilities: Array, lowest: Indices) -> None:
        """Each member's probability of each bin of its row, whose first bin is `lowest`."""
        within = self.bins - lowest[:, None]
        shares = np.zeros((len(within), within.max() + 1))
        np.add.at(shares, (np.arange(len(within))[:, None], within), probabilities)
        self._shares = shares / shares.sum(axis=1, keepdims=True)
        highest = self.bins.max(axis=1, keepdims=True)
        self._targets = np.minimum(lowest[:, None] + np.arange(shares.shape[1]), highest).ravel()

    def _prepare_jacobian(self) -> None:
        """The sparsity pattern of bins by transitions: which ones the paths of each bin make."""
        width = self.transitions.size * len(self.transitions.process.states) + 1
        cells = self.bins[self.origins.owners] * width + self.edges % width
        pairs, places = np.unique(cells, return_inverse=True)
        self._pairs = places.reshape(len(self.edges), -1)
        begins = np.searchsorted(pairs // width, np.arange(len(self.labels) + 1))
        self._pattern = pairs % width, begins

    def draw(self, rng: np.random.Generator) -> Array:
        """The counts of the bins, if every stretch takes a new path from the fitted model."""
        counts = rng.multinomial(self.counts, self._shares)
        return np.bincount(self._targets, counts.ravel(), len(self.labels))

    def expected(self, params: Array) -> tuple[Array, Array]:
        """The expected counts at `params`, and their Jacobian in the working coordinates."""
        probabilities, scores = self.transitions.scores(params, self.jacobians, len(params))
        owners, size = self.origins.owners, len(self.labels)
        counts = self.counts[owners, None] * path_probabilities(probabilities, self.edges)
        weights, bins = (self.origins.weights(params)[:, None] * counts).ravel(), self.bins[owners]
        columns, begins = self._pattern
        edge_counts = sum(np.bincount(pairs, weights, len(columns)) for pairs in self._pairs)
        scores = np.vstack([scores.reshape(-1, len(params)), np.zeros(len(params))])
        matrix = sparse.csr_array((edge_counts, columns, begins), (size, len(scores)))
        jacobian = matrix @ scores
        if (moves := self.origins.weight_jacobian(params)) is not None:
            cells = bins.ravel(), np.arange(len(owners)).repeat(bins.shape[1])
            jacobian += sparse.coo_array((counts.ravel(), cells), (size, len(owners))) @ moves
        return np.bincount(bins.ravel(), weights, size), jacobian


class PathTable:
    """The sections of a test, end to end, binned at the fitted parameters `params`."""

    def __init__(self, model: ALR, params: Array, sections: list[PathSection]) -> None:
        self.sections, self.transform = sections, model.transform
        self.observed = np.concatenate([section.observed for section in sections]).astype(float)
        ends = np.cumsum([0] + [section.labels[-1][0] + 1 for section in sections])
        self.rows = np.array(
            [
                end + x[0]
                for end, section in zip(ends, sections, strict=False)
                for x in section.labels
            ]
        )
        # The refit works with the logs of the gaps between cutpoints, to keep them in order.
        self.cumulation, self.is_gap = np.eye(len(params)), np.zeros(len(params), dtype=bool)
        for cuts in (
            x.parameter_index[:, 0] for x in model.process.regressions if model.process.ordinal
        ):
            self.cumulation[np.ix_(cuts, cuts)] = np.tri(len(cuts))
            self.is_gap[cuts[1:]] = True
        self.start = np.linalg.solve(self.cumulation, np.linalg.solve(self.transform, params))
        self._has_sd = model.has_effects
        if self._has_sd:  # which is kept positive in the same way
            self.is_gap[-1], self.start[-1] = True, max(params[-1], _LEAST_START)
        self.at_fit = np.concatenate([section.at_fit for section in sections])
        self.start[self.is_gap] = np.log(self.start[self.is_gap])

    def _unlogged(self, point: Array) -> Array:
        return np.where(self.is_gap, np.exp(point * self.is_gap), point)

    def params(self, point: Array) -> Array:
        """The parameters at a point of the refit."""
        return self.transform @ (self.cumulation @ self._unlogged(point))

    def _expected(self, point: Array) -> tuple[Array, Array]:
        counts, jacobian = zip(
            *(x.expected(self.params(point)) for x in self.sections), strict=True
        )
        return np.concatenate(counts), np.concatenate(jacobian)

    @cached_property
    def _at_start(self) -> tuple[Array, Array]:
        return self._expected(self.start)

    def rank(self, point: Array) -> int:
        """The number of parameters that the bins identify, but for an SD that is 0 at `point`.

        On its boundary a standard deviation takes nothing from the statistic.
        """
        counts, jacobian = self._at_start
        if self._has_sd and self.params(point)[-1] < _ZERO_SD:
            jacobian = jacobian[:, :-1]
        singular_values = np.linalg.svd(jacobian / np.sqrt(counts)[:, None], compute_uv=False)
        return int((singular_values > _RANK_TOLERANCE * max(singular_values[0], _RANK_FLOOR)).sum())

    def refit(self, observed: Array) -> tuple[Array, Array]:
        """The point that maximises the multinomial likelihood of the bins, and its counts."""
        evaluated = {self.start.tobytes(): self._at_start}

        def objective(point: Array) -> Evaluation:
            if (key := point.tobytes()) not in evaluated:
                evaluated[key] = self._expected(point)
            counts, jacobian = evaluated[key]
            jacobian = (
                jacobian @ self.cumulation * np.where(self.is_gap, self._unlogged(point), 1.0)
            )
            scores = jacobian / np.maximum(counts, SMALLEST_COUNT)[:, None]
            gradient = observed @ scores

            def information() -> Array:
                # The bins may leave directions flat, or have their best fit at infinity. Damping by
                # the gradient bounds each step there, and vanishes as the objective levels off.
                damping = _DAMPING * np.linalg.norm(gradient) + _MIN_DAMPING
                return jacobian.T @ scores + damping * np.eye(len(point))

            return Evaluation(float(special.xlogy(observed, counts).sum()), gradient, information)

        with np.errstate(all="ignore"):
            optimum = maximize(
                objective,
                self.start,
                tolerance=_TOLERANCE,
                secant_below=1.0,
                max_iterations=_MAX_ITERATIONS,
            )
        decrement = optimum.gradient @ np.linalg.solve(optimum.curvature, optimum.gradient)
        if not (optimum.converged or decrement < _ACCEPTABLE_DECREMENT):
            raise EstimationError(
                f"The refit on the bins did not converge: {optimum.reason}. Try another cutoff=."
            )
        return optimum.point, evaluated[optimum.point.tobytes()][0]

    def replicate(self, rng: np.random.Generator) -> float:
        """The statistic of new paths from the fitted model, after its own refit."""
        observed = np.concatenate([section.draw(rng) for section in self.sections])
        return pearson(observed, self.refit(observed)[1])

    def contents(self) -> pd.DataFrame:
        """The groups of subjects and the paths in each bin, under short labels."""
        several, labels, lists = len(self.sections) > 1, [], []
        for section in self.sections:
            length = f"{plural(section.length, 'visit')} after " * several
            for _, group_texts, paths in section.labels:
                labels.append((length + _brief(group_texts, 1), _brief(paths, 2)))
                lists.append((group_texts, paths))
        index = pd.MultiIndex.from_tuples(labels, names=["row", "bin"])
        return pd.DataFrame(lists, index, ["groups", "paths"])
