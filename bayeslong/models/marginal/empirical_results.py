"""The result of fitting an empirical likelihood: ratio tests, profiles and regions."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import listing
from bayeslong._options import choose, probability, whole_number
from bayeslong._typing import Seed
from bayeslong.errors import OptionError
from bayeslong.models.marginal import calibration, plots
from bayeslong.models.marginal.profile import RatioSurface, surface_of
from bayeslong.models.marginal.results import MarginalFit
from bayeslong.plots import canvas
from bayeslong.results.testing import TestResult

VARIANTS = {
    "plain": "empirical likelihood",
    "adjusted": "adjusted empirical likelihood",
    "extended": "extended empirical likelihood",
}
#: A test notes the bound on the adjusted statistic if it rules out p-values under this.
_NOTABLE_PVALUE_FLOOR = 0.01
#: A profile has this many points on each side, out to this multiple of the distance to the limit,
#: or to this many standard errors if there is no limit.
_PROFILE_POINTS, _PROFILE_MARGIN, _PROFILE_SPAN = 21, 1.35, 8.0


class EmpiricalLikelihoodFit(MarginalFit):
    """A fitted `EmpiricalLikelihood`.

    Its `test`, `conf_int`, `profile` and `region` use the empirical likelihood ratio. Its `bse`,
    its `pvalues` and the table of its `summary` are Wald's, from the sandwich. Those, and its
    checks, predictions and simulations, are as for a `GEEFit`.
    """

    _interval_methods: ClassVar[tuple[str, ...]] = ("profile", "wald", "bootstrap")

    @cached_property
    def _surface(self) -> RatioSurface:
        return surface_of(self.model, self.estimate)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_surface"}

    @property
    def _variant(self) -> str:
        return VARIANTS["plain" if self.model.fit_priors else self.model.options["variant"]]

    @property
    def notes(self) -> list[str]:
        """Whatever the summary has to say about the data and the estimate."""
        return [
            *super().notes,
            f"The table's intervals and p-values are Wald's. For those of the {self._variant}, use "
            "conf_int() and test().",
        ]

    def test(
        self,
        hypothesis: Mapping[str, float] | Iterable[str] | str,
        *,
        method: str = "ratio",
        replicates: int | None = None,
        random_seed: Seed = None,
    ) -> TestResult:
        """Test some coefficients by the empirical likelihood ratio, re-optimising the others.

        Parameters
        ----------
        hypothesis : mapping, list of str, or str
            ``{name: value, ...}``. A term or a list of names is tested at zero.
        method : {"ratio", "wald"}, default "ratio"
            "wald" gives the Wald test instead.
        replicates : int, optional
            The number of bootstrap resamples that calibrate the plain statistic (Owen 2001). By
            default the p-value is chi-square's.
        random_seed : int or numpy.random.Generator, optional
            Makes the resamples repeatable.

        Returns
        -------
        TestResult
            The statistic and its p-value. Its ``params`` gives all the coefficients under the
            hypothesis. After a bootstrap, ``pvalue_asymptotic`` keeps the chi-square p-value.
            Outside the convex hull the plain statistic is infinite.

        Notes
        -----
        With few or uneven subjects the chi-square test rejects too often, above all for several
        coefficients at once. The test warns if its p-value then lies between 0.01 and 0.05. The
        bootstrap resamples the subjects' influences on the tested coefficients, so it refits
        nothing.

        References
        ----------
        Owen, A. B. (2001). Empirical Likelihood. Chapman and Hall/CRC.

        Examples
        --------
        >>> data = bl.datasets.load("ohio")
        >>> model = bl.EmpiricalLikelihood("resp ~ smoke", data, subject="id", family="binomial")
        >>> print(round(model.fit().test("smoke").pvalue, 3))
        0.128
        """
        if choose("method", method, ("ratio", "wald")) == "wald":
            if replicates is not None:
                raise OptionError("replicates calibrates method='ratio'. Leave out one of the two.")
            return super().test(hypothesis)
        null, surface = self._hypothesis(hypothesis), self._surface
        statistic, values, remote = surface.test(self._columns(null.index), null.to_numpy())
        notes = []
        if np.isinf(statistic):
            notes.append(
                "No weighting of the subjects makes these values solve the estimating equations: "
                "zero is outside the convex hull of their estimating functions, or a mean is out "
                "of its range."
            )
        if remote:
            notes.append(
                "The adjusted statistic levels off far from the estimate, and this minimum lies "
                "there, so the test is conservative. The plain or extended variant has more power."
            )
        if (
            np.isfinite(surface.bound)
            and scipy.stats.chi2.sf(surface.bound, len(null)) > _NOTABLE_PVALUE_FLOOR
        ):
            notes.append(
                f"With so few subjects the adjusted statistic cannot exceed {surface.bound:.3g}, "
                f"so no p-value can be under {scipy.stats.chi2.sf(surface.bound, len(null)):.3g}."
            )
        pvalue, details = float(scipy.stats.chi2.sf(statistic, len(null))), {}
        if replicates is None:
            notes += calibration.doubts(self.model, self.estimate, len(null), pvalue)
        else:
            columns = self._columns(null.index)
            resampled = calibration.resampled(
                self.model, self.estimate, columns, replicates, random_seed
            )
            details = {"pvalue_asymptotic": pvalue, **resampled.counts}
            pvalue = resampled.pvalue(min(statistic, calibration.OUTSIDE_HULL))
            notes.append(resampled.note("bootstrap resample"))
        stated = ", ".join(f"{name} = {value:g}" for name, value in null.items())
        return TestResult(
            f"{self._variant.capitalize()} ratio test",
            statistic,
            pvalue,
            len(null),
            finding=f"a departure from {stated}",
            notes=notes,
            params=self._series(values, "estimate"),
            **details,
        )

    def _one_coefficient(self, name: str) -> str:
        names = self._named(name)
        if len(names) != 1:
            raise OptionError(f"{name!r} is not one coefficient. Name one of {listing(names)}.")
        return names[0]

    def profile(self, name: str, values: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Evaluate the ratio statistic along one coefficient, re-optimising the others.

        Parameters
        ----------
        name : str
            The coefficient.
        values : array_like, optional
            Its values. By default they run a little past each end of its confidence interval.
        alpha : float, default 0.05
            That interval has level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row for each value, with the ratio ``statistic`` and the ``wald`` statistic.
        """
        name, surface = self._one_coefficient(name), self._surface
        column, se = self._columns([name]), self.bse[name]
        centre = float(surface.transform[column[0]] @ surface.centre)
        if values is None:
            ends = self.conf_int(alpha, names=name).to_numpy()[0] - centre
            ends = np.where(
                np.isfinite(ends), _PROFILE_MARGIN * ends, np.sign(ends) * _PROFILE_SPAN * se
            )
            below, above = (np.linspace(0, end, _PROFILE_POINTS) for end in ends)
            values = centre + np.r_[below[::-1], above[1:]]
        values = np.array(values, dtype=float, ndmin=1)
        if values.ndim > 1 or not np.isfinite(values).all():
            raise OptionError(f"values must be a list of finite values of {name!r}.")
        rays = {side: surface.ray(column, np.array([side])) for side in (-1.0, 1.0)}
        statistics = np.empty(len(values))
        for k in np.argsort(np.abs(values - centre)):
            ray = rays[1.0 if values[k] > centre else -1.0]
            statistics[k] = ray.statistic(abs(values[k] - centre) * ray.length)
        columns = {"statistic": statistics, "wald": ((values - self.params[name]) / se) ** 2}
        return pd.DataFrame(columns, index=pd.Index(values, name=name))

    def plot_profile(self, name: str, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the `profile` of one coefficient beside Wald's parabola.

        Parameters
        ----------
        name : str
            The coefficient.
        alpha : float, default 0.05
            The plot marks the cut-off of the interval of level ``1 - alpha``.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        table, ax = self.profile(name, alpha=probability("alpha", alpha)), canvas.one_axes(ax)
        plots.profile(ax, table, alpha, self._variant)
        return ax

    def region(
        self, first: str, second: str, *, alpha: float = 0.05, points: int = 48
    ) -> pd.DataFrame:
        """Trace the joint confidence region of two coefficients, re-optimising the others.

        Parameters
        ----------
        first, second : str
            The two coefficients.
        alpha : float, default 0.05
            The region has level ``1 - alpha``.
        points : int, default 48
            The number of points around its edge.

        Returns
        -------
        pandas.DataFrame
            A row for each point, and a column for each coefficient. The last point repeats the
            first. Where the region is unbounded, the points are NaN.
        """
        names = [self._one_coefficient(first), self._one_coefficient(second)]
        if names[0] == names[1]:
            raise OptionError(f"A region needs two coefficients, but both are {first!r}.")
        cutoff = float(scipy.stats.chi2.ppf(1 - probability("alpha", alpha), 2))
        count = whole_number("points", points, 3)
        edge = self._surface.region(self._columns(names), cutoff, count)
        return pd.DataFrame(edge, columns=names)

    def plot_region(self, first: str, second: str, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the `region` of two coefficients beside Wald's ellipse.

        Parameters
        ----------
        first, second : str
            The coefficients on the horizontal and the vertical axis.
        alpha : float, default 0.05
            The region has level ``1 - alpha``.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        edge, ax = self.region(first, second, alpha=alpha), canvas.one_axes(ax)
        root = self.estimate.root[self._columns(edge.columns)]
        plots.region(ax, edge.to_numpy(), self.params[edge.columns], root, alpha, self._variant)
        return ax
