"""The binned table of paths, its expected counts, and the estimate that fits them best."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayeslong._checks import plural
from bayeslong._typing import Array, Indices
from bayeslong.engine.newton import Evaluation, maximize
from bayeslong.errors import EstimationError
from bayeslong.gof.path.bins import bin_columns, pearson, pool_rows
from bayeslong.gof.path.units import Units
from bayeslong.models.alr.future import Future, Lattice, all_paths, along
from bayeslong.models.alr.model import ALR
from bayeslong.models.alr.series import distinct

Strata = list[tuple[Indices, list[str]]]


@dataclass(frozen=True)
class Rules:
    """The size at which a row is pooled, and the expected counts that make a bin or a last bin."""

    row_threshold: int
    cutoff: float
    min_last: float


def _brief(texts: list[str], most: int) -> str:
    return " | ".join(texts[:most]) + f" and {len(texts) - most:,} more" * (len(texts) > most)


class Section:
    """The rows and bins of the units of one length.

    A member stands for the units of one row that have the same start and covariates.

    Attributes
    ----------
    counts
        The units of each member.
    mixed
        Whether the units of some stratum differ in their covariates.
    edges, bins
        The transitions (steps, members, paths) and the bin (members, paths) of every path.
    observed, labels
        The count of each bin; and its row's number, that row's groups, and its paths.
    """

    def __init__(
        self,
        model: ALR,
        values: Array,
        units: Units,
        chosen: Indices,
        strata: Strata,
        rules: Rules,
    ) -> None:
        series, length = model.rows.series, int(units.steps[chosen[0]])
        paths = all_paths(series.states, length)
        future = Future.of(model, series, units.subjects[chosen], units.visits[chosen], length)
        keys = np.column_stack([future.memory, *(codes[chosen] for codes, _ in strata)])
        examples, groups = distinct(keys)
        pooled = pool_rows(np.bincount(groups), rules.row_threshold)
        row_of = np.arange(len(pooled)).repeat([len(x) for x in pooled])
        rows = row_of[np.argsort(np.concatenate(pooled))][groups]

        patterns, alike = future.patterns()
        first, members = distinct(np.column_stack([rows, alike]))
        self.mixed = len(first) > len(examples)
        lattice = Lattice(patterns)
        self.steps, self.counts = lattice.steps, np.bincount(members)
        self.edges = lattice.edges(paths)[:, alike[first]]
        self.moves = [batch.moves(model.layout.transform) for batch in self.steps.open]
        chances = along(self.steps.probabilities(values), self.edges)
        begins = np.searchsorted(rows[first], np.arange(len(pooled)))
        expected = np.add.reduceat(self.counts[:, None] * chances, begins)

        def group_text(group: int) -> str:
            unit = examples[group]
            start = f"start {model.history.text(future.memory[unit])}"
            return ", ".join([start, *(names[codes[chosen[unit]]] for codes, names in strata)])

        bins = np.empty(expected.shape, dtype=np.intp)
        self.labels: list[tuple[int, list[str], list[str]]] = []
        texts = [series.states.text(path) for path in paths.tolist()]
        for row, inside in enumerate(pooled):
            who = [group_text(group) for group in inside]
            for columns in bin_columns(expected[row], rules.cutoff, rules.min_last):
                bins[row, columns] = len(self.labels)
                self.labels.append((row, who, [texts[k] for k in columns]))
        self.bins, self.length = bins[rows[first]], length
        numbers = distinct(np.vstack([paths, units.paths(series, chosen)]))[1]
        taken = np.argsort(numbers[: len(paths)])[numbers[len(paths) :]]
        self.observed = np.bincount(bins[rows, taken], minlength=len(self.labels))
        self._prepare_drawing(chances, bins.min(axis=1)[rows[first]])
        self._prepare_slopes()

    def _prepare_drawing(self, chances: Array, lowest: Indices) -> None:
        """Each member's chance of each bin of its row."""
        within = self.bins - lowest[:, None]
        shares = np.zeros((len(within), within.max() + 1))
        np.add.at(shares, (np.arange(len(within))[:, None], within), chances)
        self._shares = shares / shares.sum(axis=1, keepdims=True)
        highest = self.bins.max(axis=1, keepdims=True)
        self._targets = np.minimum(lowest[:, None] + np.arange(shares.shape[1]), highest).ravel()

    def _prepare_slopes(self) -> None:
        """The sparse pattern of the pairs of a bin and a transition that one of its paths makes."""
        width = self.steps.size * len(self.steps.process.states) + 1
        pairs, places = np.unique(self.bins * width + self.edges % width, return_inverse=True)
        self._pairs = places.reshape(len(self.edges), -1)
        begins = np.searchsorted(pairs // width, np.arange(len(self.labels) + 1))
        self._pattern = pairs % width, begins

    def draw(self, rng: np.random.Generator) -> Array:
        """The counts of the bins, if every unit takes a new path from the fitted model."""
        counts = rng.multinomial(self.counts, self._shares)
        return np.bincount(self._targets, counts.ravel(), len(self.labels))

    def expected(self, values: Array) -> tuple[Array, Array]:
        """The expected counts at these parameters, and their slopes in the working coordinates."""
        probabilities, slopes = self.steps.scores(values, self.moves)
        weights = (self.counts[:, None] * along(probabilities, self.edges)).ravel()
        columns, begins = self._pattern
        through = sum(np.bincount(pairs, weights, len(columns)) for pairs in self._pairs)
        slopes = np.vstack([slopes.reshape(-1, len(values)), np.zeros(len(values))])
        matrix = sparse.csr_array((through, columns, begins), (len(self.labels), len(slopes)))
        return np.bincount(self.bins.ravel(), weights, len(self.labels)), matrix @ slopes


class PathTable:
    """The sections of a test, end to end, binned at the fitted parameters `values`."""

    def __init__(self, model: ALR, values: Array, sections: list[Section]) -> None:
        self.sections, self.transform = sections, model.layout.transform
        self.observed = np.concatenate([section.observed for section in sections]).astype(float)
        ends = np.cumsum([0] + [section.labels[-1][0] + 1 for section in sections])
        self.rows = np.array(
            [end + x[0] for end, own in zip(ends, sections, strict=False) for x in own.labels]
        )
        # A refit moves the logarithms of the gaps between cutpoints, which may close.
        self.sums, self.gaps = np.eye(len(values)), np.zeros(len(values), dtype=bool)
        for cuts in (x.places[:, 0] for x in model.process.tiers if model.process.ordinal):
            self.sums[np.ix_(cuts, cuts)] = np.tri(len(cuts))
            self.gaps[cuts[1:]] = True
        self.start = np.linalg.solve(self.sums, model.layout.working(values))
        self.start[self.gaps] = np.log(self.start[self.gaps])

    def _plain(self, point: Array) -> Array:
        return np.where(self.gaps, np.exp(point * self.gaps), point)

    def values(self, point: Array) -> Array:
        """The parameters at a point of the refit."""
        return self.transform @ (self.sums @ self._plain(point))

    def _expected(self, point: Array) -> tuple[Array, Array]:
        counts, slopes = zip(*(x.expected(self.values(point)) for x in self.sections), strict=True)
        return np.concatenate(counts), np.concatenate(slopes)

    @cached_property
    def at_start(self) -> tuple[Array, Array]:
        """The expected counts at the fitted parameters, and their slopes."""
        return self._expected(self.start)

    @property
    def rank(self) -> int:
        """The number of parameters that the bins identify."""
        counts, slopes = self.at_start
        sizes = np.linalg.svd(slopes / np.sqrt(counts)[:, None], compute_uv=False)
        return int((sizes > 1e-6 * max(sizes[0], 1e-3)).sum())

    def refit(self, observed: Array) -> tuple[Array, Array]:
        """The point that maximises the multinomial likelihood of the bins, and its counts."""
        seen = {self.start.tobytes(): self.at_start}

        def objective(point: Array) -> Evaluation:
            if (key := point.tobytes()) not in seen:
                seen[key] = self._expected(point)
            counts, slopes = seen[key]
            slopes = slopes @ self.sums * np.where(self.gaps, self._plain(point), 1.0)
            relative = slopes / np.maximum(counts, 1e-300)[:, None]
            gradient = observed @ relative

            def information() -> Array:
                # The bins may leave directions flat, or have their best fit at infinity. Damping by
                # the gradient bounds each step there, and vanishes as the objective levels off.
                damping = 0.3 * np.linalg.norm(gradient) + 1e-9
                return slopes.T @ relative + damping * np.eye(len(point))

            return Evaluation(float(special.xlogy(observed, counts).sum()), gradient, information)

        with np.errstate(all="ignore"):
            top = maximize(
                objective, self.start, tolerance=1e-9, secant_below=1.0, max_iterations=500
            )
        gain = top.gradient @ np.linalg.solve(top.curvature, top.gradient)
        if not (top.converged or gain < 1e-4):
            raise EstimationError(
                f"The refit on the bins did not converge: {top.reason}. Try another cutoff=."
            )
        return top.point, seen[top.point.tobytes()][0]

    def replicate(self, rng: np.random.Generator) -> float:
        """The statistic of new paths from the fitted model, after its own refit."""
        observed = np.concatenate([section.draw(rng) for section in self.sections])
        return pearson(observed, self.refit(observed)[1])

    def contents(self) -> pd.DataFrame:
        """The groups of subjects and the paths in each bin, under short labels."""
        several, labels, lists = len(self.sections) > 1, [], []
        for section in self.sections:
            length = f"{plural(section.length, 'visit')} after " * several
            for _, who, paths in section.labels:
                labels.append((length + _brief(who, 1), _brief(paths, 2)))
                lists.append((who, paths))
        index = pd.MultiIndex.from_tuples(labels, names=["row", "bin"])
        return pd.DataFrame(lists, index, ["groups", "paths"])
