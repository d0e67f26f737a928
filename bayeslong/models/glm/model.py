"""The generalised linear model."""

from typing import Any

from bayeslong._checks import choose
from bayeslong._typing import Frame
from bayeslong.models.glm import clusters
from bayeslong.models.glm.core import GLMCore
from bayeslong.models.glm.results import GLMFit


class GLM(GLMCore):
    """A generalised linear model, perhaps with formulas for its dispersion and excess zeros.

    Parameters
    ----------
    formula
        The response and the terms of the mean, such as ``"y ~ dose + s(age)"``.
    data
        A pandas or polars frame.
    family
        "gaussian", "gamma", "poisson", "negative_binomial", "binomial" or "beta_binomial".
    link
        "identity", "log", "inverse", "logit", "probit" or "cloglog"; by default as in R.
    trials, offset, weights
        A column, or an expression of columns such as ``"log(exposure)"``. The response counts the
        successes among `trials`. A row of weight w counts as w identical rows.
    zero_inflation
        The terms of the logit of the probability of a structural zero, such as ``"~ 1"``.
    dispersion
        The terms of the log of the dispersion: the Gaussian variance, the gamma's 1/shape, c in
        the negative binomial's variance mu + c mu^2, or the beta-binomial's 1/(a + b).
    priors
        None (``fit`` is maximum likelihood), "default", or PyMC distributions by term or part.
    missing
        "drop" rows with a missing value, or "raise" an error.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("dmft")
    >>> fit = bl.GLM("dmft ~ 1", data, family="poisson", zero_inflation="~ 1").fit()
    >>> round(fit.zero_probability, 4)
    0.2035
    """

    fit_class = GLMFit

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        family: str = "gaussian",
        link: str | None = None,
        trials: str | None = None,
        offset: str | None = None,
        weights: str | None = None,
        zero_inflation: str | None = None,
        dispersion: str = "~ 1",
        priors: Any = None,
        missing: str = "drop",
    ) -> None:
        super().__init__(
            formula,
            data,
            priors=priors,
            missing=missing,
            family=family,
            link=link,
            trials=trials,
            offset=offset,
            weights=weights,
            zero_inflation=zero_inflation,
            dispersion=dispersion,
        )
        self._snapshot = clusters.snapshot(data)

    def fit(self, *, cov_type: str = "model", groups: str | None = None) -> GLMFit:
        """The maximum-likelihood estimate, or the posterior mode if the model was given priors.

        Parameters
        ----------
        cov_type
            "model", "robust" (the sandwich, HC0) or "cluster" (the sandwich over G clusters, times
            G / (G - 1)).
        groups
            The column of clusters, in the data as they were when the model was built.
        """
        clusters.check_options(choose("cov_type", cov_type, ("model", "robust", "cluster")), groups)
        return self._fitted(cov_type=cov_type, groups=groups)
