"""The reference grid: the rows at which a model is asked for its mean, and how they are averaged.

The definitions are those of Searle, Speed and Milliken (1980) and of Lenth's emmeans.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, nearest, show
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices
from bayeslong.design.labels import as_levels
from bayeslong.design.matrix import Design
from bayeslong.design.schema import Schema
from bayeslong.design.table import Table
from bayeslong.errors import OptionError

WEIGHTINGS = ("equal", "proportional", "observed")

#: The fitted rows' covariates, and how many observations each row stands for.
FittedRows = tuple[pd.DataFrame, Array]


@dataclass(frozen=True)
class Covariate:
    """What a grid needs to know of one column, as plain data in the table's own units.

    Attributes
    ----------
    levels
        The values of a factor, or of a number that takes only two; otherwise None.
    categories, ordered
        Those of the table's column, if it is a pandas categorical.
    """

    is_factor: bool
    levels: list[Any] | None
    categories: list[Any] | None = None
    ordered: bool = False
    mean: float = np.nan
    sd: float = np.nan

    @classmethod
    def of(cls, column: pd.Series, counts: Array, coded: bool, order: list[Any]) -> "Covariate":
        """Summarise `column`. A formula may have `coded` it, and put its levels in this `order`."""
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if categorical or coded or column.dtype == bool:
            levels = column.drop_duplicates().sort_values().tolist()
            if set(order) == set(levels):
                levels.sort(key={level: k for k, level in enumerate(order)}.__getitem__)
            if not categorical:
                return cls(True, levels)
            return cls(True, levels, column.cat.categories.tolist(), bool(column.cat.ordered))
        values = column.to_numpy(float)
        mean, ends = np.average(values, weights=counts), [values.min(), values.max()]
        sd = np.sqrt(np.average((values - mean) ** 2, weights=counts))
        two_valued = ends[0] < ends[1] and np.isin(values, ends).all()
        levels = np.array(ends, column.dtype).tolist() if two_valued else None
        return cls(False, levels, mean=float(mean), sd=float(sd))

    def column(self, values: Sequence[Any]) -> pd.Series:
        """These `values`, stored as the table stores them."""
        if self.categories is None:
            return pd.Series(values)
        return pd.Series(pd.Categorical(values, self.categories, self.ordered))


def summarise(rows: FittedRows, designs: Iterable[Design], schema: Schema) -> dict[str, Covariate]:
    """A `Covariate` for each column of `rows`, as the formulas of `designs` read it."""
    coded = {name for name, entry in schema.columns.items() if "factor" in entry}
    orders: dict[str, list[Any]] = {}
    for design in designs:
        coded |= _labels(*(smooth.roles() for smooth in design.smooths))
        for code, state in design.state()["factors"].items():
            roles = design.scope.roles(code)
            coded |= _labels(roles)
            outermost = state.get("calls", {}).get("0", {})
            if len(roles) == 1 and "levels" in outermost:
                orders.setdefault(next(iter(roles)), outermost["levels"])
    frame, counts = rows
    return {
        name: Covariate.of(frame[name], counts, name in coded, orders.get(name, []))
        for name in frame
    }


def _labels(*roles: Mapping[str, str]) -> set[str]:
    return {name for group in roles for name, role in group.items() if role == "label"}


def require_covariate(option: str, name: Any, covariates: Mapping[str, Covariate]) -> None:
    """Refuse a `name` that is not one of the `covariates`."""
    if not isinstance(name, str) or name not in covariates:
        raise OptionError(
            f"{option} names {show(name)}, which is not a column that the model's mean depends on."
            f"{nearest(name, covariates)} Use the columns' own names, without C() or any other "
            f"function: {listing(covariates, 30) or 'this model has none'}."
        )


def _chosen_values(name: str, given: Any, covariate: Covariate, schema: Schema) -> list[Any]:
    """The distinct values that ``at`` gives to one column, in order and in the table's units."""
    many = isinstance(given, Iterable) and not isinstance(given, str)
    values = pd.Series(
        list(np.atleast_1d(given) if isinstance(given, np.ndarray) else given) if many else [given]
    )
    if not len(values) or values.isna().any():
        raise OptionError(
            f"at gives {name!r} the values {show(given)}. Give one or more, with none missing."
        )
    if name in schema.columns:
        values = schema.read(values.to_frame(name), [name]).frame[name]
    if not covariate.is_factor:
        return np.unique(values).tolist()
    levels = covariate.levels or []
    return [levels[k] for k in np.unique(as_levels(values, levels, name).codes)]


def _require_room(sizes: Sequence[int], width: int) -> None:
    """Refuse a grid that crosses columns with so many values, for a model of this `width`."""
    enforce_limit(
        "DESIGN_CELLS",
        math.prod([*sizes, width]),
        "The reference grid's rows times the model's parameters",
        "Ask for fewer values, fix some factors with at=, or use weights='proportional', which "
        "leaves out the combinations that never occur.",
    )


def _crossed(columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Every combination of the `columns`' values, with the last column varying fastest."""
    sizes = [len(column) for column in columns.values()]
    index, positions = pd.RangeIndex(math.prod(sizes)), np.indices(sizes)
    crossed = {
        name: column.array.take(at.ravel())
        for (name, column), at in zip(columns.items(), positions, strict=True)
    }
    return pd.DataFrame(crossed, index)


def _frequencies(rows: FittedRows, names: list[str]) -> FittedRows:
    """The distinct combinations of the columns `names` in `rows`, and the count of each."""
    frame, counts = rows
    if not len(frame):
        raise OptionError(
            "No fitted row has the levels that at gives, so they have no frequencies. Give other "
            "levels, or use weights='equal'."
        )
    if not names:
        return pd.DataFrame(index=range(1)), np.ones(1)
    codes = frame.groupby(names, observed=True, sort=False).ngroup().to_numpy()
    examples = frame[names].iloc[np.unique(codes, return_index=True)[1]]
    return examples.reset_index(drop=True), np.bincount(codes, counts)


@dataclass(frozen=True)
class ReferenceGrid:
    """Each of the `cells` is averaged over the same rows of the other columns.

    Attributes
    ----------
    cells
        A row for each answer, with the columns that were asked about.
    others, shares
        The values of the other columns, and the weight of each of their rows. They sum to one.
    counted, held
        Those of the other columns that take their frequencies from the fitted rows, and those that
        have one value throughout. The rest are crossed, with equal weights.
    """

    cells: pd.DataFrame
    others: pd.DataFrame
    shares: Array
    counted: list[str]
    held: list[str]

    @classmethod
    def of(
        cls,
        names: list[str],
        at: Mapping[str, Any],
        weights: str,
        covariates: Mapping[str, Covariate],
        schema: Schema,
        fitted_rows: Callable[[], FittedRows],
        parameters: int,
    ) -> "ReferenceGrid":
        """The grid whose cells cross the columns `names`, for a model with so many `parameters`."""
        values, width = {}, max(parameters, len(covariates))
        _require_room(
            [x.size for x in at.values() if isinstance(x, np.ndarray)], width
        )  # before reading
        for name, covariate in covariates.items():
            if name in at:
                chosen = _chosen_values(name, at[name], covariate, schema)
            elif covariate.levels is not None and (covariate.is_factor or name in names):
                chosen = covariate.levels
            else:
                chosen = [covariate.mean]
            values[name] = covariate.column(chosen)
        others = [name for name in covariates if name not in names]
        counted = {
            "equal": [],
            "proportional": [name for name in others if covariates[name].is_factor],
            "observed": [name for name in others if name not in at],
        }[weights]
        seen, counts = pd.DataFrame(index=range(1)), np.ones(1)
        if counted:
            frame, counts = fitted_rows()
            kept = np.ones(len(frame), bool)
            for name in at.keys() & set(counted):
                kept &= frame[name].isin(values[name]).to_numpy()
            seen, counts = _frequencies((frame[kept], counts[kept]), counted)
        crossed = {name: values[name] for name in others if name not in counted}
        sizes = [len(values[name]) for name in (*names, *crossed)]
        _require_room([*sizes, len(seen)], width)
        rest = _crossed(crossed)
        shares = np.repeat(counts / counts.sum() / len(rest), len(rest))
        return cls(
            _crossed({name: values[name] for name in names}),
            _paired(seen, rest, np.arange(len(shares))),
            shares,
            counted,
            [name for name, column in crossed.items() if len(column) == 1],
        )

    def blocks(self, size: int) -> Iterator[tuple[Table, Indices, Array]]:
        """The grid's rows, `size` at a time, with the cell and the share of each."""
        total = len(self.cells) * len(self.others)
        for start in range(0, total, size):
            rows = np.arange(start, min(start + size, total))
            frame = _paired(self.cells, self.others, rows)
            cells, others = np.divmod(rows, len(self.others))
            yield Table(frame, rows, pd.RangeIndex(total)), cells, self.shares[others]


def _paired(left: pd.DataFrame, right: pd.DataFrame, rows: Indices) -> pd.DataFrame:
    """Some `rows` of the table that follows each row of `left` by every row of `right`."""
    halves = zip((left, right), np.divmod(rows, len(right)), strict=True)
    columns = {name: half[name].array.take(at) for half, at in halves for name in half}
    return pd.DataFrame(columns, pd.RangeIndex(len(rows)))
