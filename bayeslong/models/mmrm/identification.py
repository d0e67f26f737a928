"""Refusing a covariance that the subjects' visits cannot determine, whatever the responses."""

from typing import TYPE_CHECKING

import numpy as np

from bayeslong._messages import listing, plural, show, warn
from bayeslong._options import enforce_limit
from bayeslong.covariance.structures import Toeplitz, Unstructured
from bayeslong.errors import DataError, DataWarning

if TYPE_CHECKING:
    from bayeslong.models.mmrm.specification import MMRMSpecification

#: An eigenvalue under the first of these is a direction in which no covariance changes. A
#: parameter moves along it if its share is above the second.
_FLAT, _MOVING = 1e-10, 1e-3
#: Times look irregular if there are this many for each visit of the longest series.
_IRREGULAR = 3


def _where(model: "MMRMSpecification", group: int) -> str:
    name = model.options["group"]
    return "" if name is None else f" with {name} = {show(model.learned['groups'][group])}"


def _irregular_remedy(model: "MMRMSpecification") -> str:
    return (
        f"{model.time!r} has {len(model.schedule):,} distinct values, and each counts as a visit. "
        "If they are the actual times, give the planned visit instead, or use "
        "covariance='exponential' with one variance."
    )


def _require_pairs(model: "MMRMSpecification", irregular: bool) -> None:
    """Each pair of visits, or under Toeplitz each lag, must occur in each group."""
    cells, size = model.rows.cells, len(model.schedule)
    by_lag = isinstance(model.form.structure, Toeplitz)
    later, earlier = (cells.later - cells.earlier, 0 * cells.later) if by_lag else cells[:2]
    groups, used = np.divmod(np.unique(model.rows.entry_cells), len(later))
    for group in range(len(model.parameters.groups)):
        own = used[(groups == group) & (later > earlier)[used]]
        places = later[own] - 1 if by_lag else later[own] * (later[own] - 1) // 2 + earlier[own]
        places = np.unique(places)
        if missing := (size - 1 if by_lag else size * (size - 1) // 2) - len(places):
            first = int(np.sum(places == np.arange(len(places))))
            j = int((1 + np.sqrt(1 + 8 * first)) / 2)
            visits = [0, first + 1] if by_lag else [first - j * (j - 1) // 2, j]
            a, b = map(show, model.visit_labels(model.schedule[visits]))
            what = (
                f"visits {first + 1} apart, such as {a} and {b}" if by_lag else f"both {a} and {b}"
            )
            more = f" The same holds for {plural(missing - 1, 'other')}." * (missing > 1)
            remedy = "Drop or merge a visit, or use covariance='ar1' or 'exponential'."
            raise DataError(
                f"No subject{_where(model, group)} has responses at {what} of {model.time!r}, so "
                f"their correlation has no estimate.{more} "
                + (_irregular_remedy(model) if irregular else remedy)
            )


def _require_distinct_effects(model: "MMRMSpecification") -> None:
    """No change in the parameters may leave the covariances of all the observed pairs the same."""
    form, cells, parameters = model.form, model.rows.cells, model.parameters
    sd = (
        np.linspace(1, 2, form.slices[0].stop)
        * parameters.unit
        * np.sqrt(model.learned["mean_weight"])
    )
    cholesky = np.equal(*parameters.components.positions) + 0.3
    point = form.coordinates(sd, form.structure.start(0.7, model.learned["gap"]), cholesky)
    slopes = form.derivatives(point, np.zeros(len(cells.later)), cells)[0]
    observed = np.zeros((len(parameters.groups), len(cells.later)), bool)
    observed.flat[model.rows.entry_cells] = True
    for group, used in enumerate(observed):
        products = slopes[:, used] @ slopes[:, used].T
        sizes = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
        moving = np.linalg.norm(vectors[:, values < _FLAT], axis=1) > _MOVING
        if not moving.any():
            continue
        remedy = "Drop or merge the rare visits, or use a simpler covariance."
        if moving[form.slices[2]].any():
            remedy = (
                f"covariance={form.structure.name!r} already holds what a group term would add. "
                "Remove that term, or use covariance='independence', 'ar1' or 'exponential'."
            )
        raise DataError(
            f"The visits of the subjects{_where(model, group)} do not determine "
            f"{listing(np.array(parameters.own_names)[moving], 6)}, whatever their responses. "
            + remedy
        )


def require_identified(model: "MMRMSpecification") -> None:
    """Refuse a covariance that has no estimate, and warn of times that are not planned visits."""
    form, longest = model.form, model.rows.panel.sizes.max()
    irregular = model.scheduled and len(model.schedule) > _IRREGULAR * longest
    if isinstance(form.structure, Toeplitz | Unstructured):
        _require_pairs(model, irregular)
    remedy = _irregular_remedy(model) if irregular else "Use a simpler covariance, or fewer groups."
    count = form.width * len(model.parameters.groups)
    enforce_limit("COVARIANCE_PARAMETERS", count, "The number of covariance parameters", remedy)
    if irregular:
        warn(f"No subject has over {plural(longest, 'visit')}, but {remedy}", DataWarning)
    _require_distinct_effects(model)
