"""The joint mean-variance-correlation model."""

from typing import Any

import pandas as pd

from bayeslong._checks import choose
from bayeslong._typing import Array, Frame
from bayeslong.inference.estimate import Estimate
from bayeslong.models.joint.core import JointCore
from bayeslong.models.joint.curves import curve_draws
from bayeslong.models.joint.results import JointFit
from bayeslong.models.joint.visits import PARTS


class JointModel(JointCore):
    """Normal repeated measurements, with a formula each for the mean, variance and correlation.

    A subject's visits, sorted by time, are N(mu, L L'). With D = diag(sigma) and a value phi_jk
    for each pair of visits, `structure` says what L is:

    - "hpc": D T, where row j of T is the unit vector with angles phi_jk (Zhang, Leng and Tang
      2015). sigma^2 is the variance, an angle of pi/2 is no dependence, and smaller is positive.
    - "mcd": (I - Phi)^-1 D (Pourahmadi 1999). phi_jk are autoregressive coefficients, and sigma^2
      the innovation variance.
    - "acd": D (I + Phi) (Chen and Dunson 2003). phi_jk are moving-average coefficients.

    Parameters
    ----------
    formula
        The response and the terms of the mean, such as ``"y ~ s(time) + dose"``.
    data
        A pandas or polars frame with one row for each visit, in any order.
    subject, time
        The columns that identify a subject, and hold numbers, dates or durations.
    variance
        The terms of log(sigma^2).
    correlation
        The terms of phi: ``lag``, the time between the two visits, and subject-level covariates.
    link
        "identity" or "log", for the mean.
    priors
        None (``fit`` is maximum likelihood), "default", or PyMC distributions by term or part.
    missing
        "drop" rows with a missing value, or "raise" an error.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("macs_cd4pct").drop_duplicates(["id", "time"])
    >>> model = bl.JointModel("cd4pct ~ time", data, subject="id", time="time", variance="~ time")
    >>> model.fit().converged
    True
    """

    fit_class = JointFit

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        subject: str,
        time: str,
        variance: str = "~ 1",
        correlation: str = "~ lag",
        structure: str = "hpc",
        link: str | None = "identity",
        priors: Any = None,
        missing: str = "drop",
    ) -> None:
        super().__init__(
            formula,
            data,
            priors=priors,
            missing=missing,
            subject=subject,
            time=time,
            variance=variance,
            correlation=correlation,
            structure=structure,
            link=link,
        )

    def fit(self, *, cov_type: str = "model") -> JointFit:
        """The maximum-likelihood estimate, or the posterior mode if the model was given priors.

        `cov_type` is "model", the expected information, or "robust", the sandwich by subject.
        """
        return self._fitted(cov_type=choose("cov_type", cov_type, ("model", "robust")))

    def curve_draws(self, template: Estimate, params: Array) -> dict[str, tuple[pd.Index, Array]]:
        if self.stored_table is None:
            return super().curve_draws(template, params)
        titles = ("Mean", "Variance", "Angle" if self.structure == "hpc" else "Dependence")
        return {x: curve_draws(self, part, params) for x, part in zip(titles, PARTS, strict=True)}
