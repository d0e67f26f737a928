"""Simulated responses, put back into the columns of the data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._typing import Array
from bayeslong.core.specification import Specification
from bayeslong.errors import BayeslongError, OptionError

#: The inverses of the transformations that a response such as ``log(y)`` may have.
_INVERSES = (np.exp, np.expm1, np.exp2, lambda x: 10.0**x)
#: The relative and absolute rounding error allowed to a transformation of its own inverse.
_RTOL, _ATOL = 1e-9, 1e-12


def _possible_columns(model: Specification, y: Array) -> Iterator[dict[str, Any]]:
    """Values of the response's columns from which its expression might give `y`."""
    response, table = model.response, model.table
    names = list(response.expression.roles("number"))
    if len(names) != 1:
        return
    (name,) = names
    if (labels := response.as_labels(y, table)) is not None:
        yield {name: labels}
        return
    is_integer = table.frame[name].dtype.kind in "biu" and model.discrete
    untransformed = {name: y.astype(int) if is_integer else y}
    yield untransformed
    for failures in set(response.trial_roles()) - {name}:  # cbind(successes, failures)
        yield untransformed | {failures: response.trials(table) - y}
    for inverse in _INVERSES:
        yield {name: inverse(y)}


def frame_with_response(model: Specification, y: Array) -> pd.DataFrame:
    """The columns that `model` reads, changed so that its response is `y`."""
    response, table = model.response, model.table
    with np.errstate(all="ignore"):
        for columns in _possible_columns(model, y):
            changed = replace(table, frame=table.frame.assign(**columns))
            try:
                same = np.allclose(response.values(changed), y, rtol=_RTOL, atol=_ATOL)
                if same and np.array_equal(response.trials(changed), response.trials(table)):
                    return changed.frame.copy()
            except BayeslongError:
                continue
    raise OptionError(
        f"Simulated values of {response.label!r} cannot be turned back into the columns of the "
        "data. Put the response in a column of its own and fit again, or leave out the analysis "
        "so that the same model is refitted."
    )
