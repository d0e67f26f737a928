"""The generalised linear model with a log-concave random component."""

from typing import Any

from bayeslong._typing import Frame
from bayeslong.models.logconcave.core import LogConcaveCore
from bayeslong.models.logconcave.results import LogConcaveFit


class LogConcaveGLM(LogConcaveCore):
    """Regression on a continuous response whose density is only assumed log-concave (Chen 2010).

    The density of y given x is ``exp(phi(y) + y x'beta - A(x'beta))``, where phi is any concave
    function and A normalises. A coefficient tilts the density and is not a slope: the slope of the
    mean is ``beta Var[y | x]``. There is no intercept, since phi absorbs it. With ``y ~ 1`` the fit
    is the log-concave density estimate.

    Parameters
    ----------
    formula
        The response and the terms of the tilt. Factors are coded against a baseline level.
    data
        A pandas or polars frame of independent rows.
    priors
        None (``fit`` is maximum likelihood), "default", or PyMC distributions by term. They are
        priors of the coefficients: ``fit`` always leaves phi free.
    missing
        "drop" rows with a missing value, or "raise" an error.

    Notes
    -----
    ``loglike(params)`` is the profile log-likelihood, with phi at its best for those coefficients.

    Examples
    --------
    >>> import bayeslong as bl
    >>> fit = bl.LogConcaveGLM("dist ~ speed", bl.datasets.load("cars")).fit()
    >>> round(fit.lr_test().statistic, 2)
    58.41
    """

    fit_class = LogConcaveFit

    def __init__(
        self, formula: str, data: Frame, *, priors: Any = None, missing: str = "drop"
    ) -> None:
        super().__init__(formula, data, priors=priors, missing=missing)

    def fit(self) -> LogConcaveFit:
        """The global maximum of the likelihood, or of that times the priors if any were given.

        Raises
        ------
        EstimationError
            If the covariates order the responses perfectly, so that there is no maximum.
        """
        return self._fitted()
