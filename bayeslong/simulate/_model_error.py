"""How far a fitted mean lies from the true one, as studies of selection measure it."""

from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing
from bayeslong.errors import DataError, OptionError


def model_error(result: Any, population: pd.DataFrame) -> float:
    """Measure the mean squared difference between the true mean and a fitted one.

    The relative model error of a selection is its model error over that of the full fit.
    Nadarajah (2016) reports the median of that ratio over the data sets of a study.

    Parameters
    ----------
    result : Fit or Selection
        A fit with a link, or what `bayeslong.select` returned. Its terms must be plain columns or
        the intercept. A coefficient that it lacks counts as zero.
    population : DataFrame
        A large fresh sample of the design, such as `selection_panel` gives. It carries the true
        coefficients of its columns in ``attrs["truth"]``, on the scale of the same link.

    Returns
    -------
    float
        The mean over the rows of `population`.

    References
    ----------
    Fan, J. and Li, R. (2001). Variable selection via nonconcave penalized likelihood and its oracle
    properties. Journal of the American Statistical Association, 96, 1348-1360.

    Examples
    --------
    >>> data = bl.simulate.selection_panel(random_seed=1)
    >>> fit = bl.GEE("y ~ 0 + x1 + x2 + x3", data, subject="subject", family="poisson").fit()
    >>> round(bl.simulate.model_error(fit, bl.simulate.selection_panel(5000, random_seed=2)), 2)
    0.14
    """
    fit: Any = result if hasattr(result, "model") else getattr(result, "fit", None)
    if not hasattr(getattr(fit, "model", None), "likelihood"):
        raise OptionError(
            f"model_error needs a fit that has a link, or a selection, not {type(result).__name__}."
        )
    if "truth" not in getattr(population, "attrs", {}):
        raise DataError(
            "The population must carry its true coefficients, as the frames of bl.simulate do. "
            "Set population.attrs['truth'] = {'x1': 0.5, ...}."
        )
    columns = population.assign(Intercept=1.0)

    def mean(params: pd.Series) -> Any:
        params = params[["~" not in name for name in params.index]]
        if unknown := [name for name in params.index if name not in columns]:
            raise DataError(
                f"The population has no column {listing(unknown)}. Compute such terms in columns "
                "of both frames, and use those in the formula."
            )
        predictor = columns[params.index].to_numpy(float) @ params.to_numpy()
        return fit.model.likelihood.inverse_link(mean=predictor)

    # SCAD reports its own refit of the chosen terms, which is not quite that of their model.
    fitted = result.params if hasattr(result, "params") else fit.params
    return float(np.mean((mean(pd.Series(population.attrs["truth"])) - mean(fitted)) ** 2))
