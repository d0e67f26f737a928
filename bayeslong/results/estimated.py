"""A fit's parameters: their estimates, errors, intervals and joint tests."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import listing, nearest, show, warn
from bayeslong._options import choose, probability
from bayeslong._typing import Array, Seed
from bayeslong.design.labels import name_index
from bayeslong.engine.resample import resample
from bayeslong.errors import ConvergenceWarning, EstimationError, OptionError
from bayeslong.inference import intervals
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.wald import WaldTest, quadratic_form
from bayeslong.results.interface import Modelled
from bayeslong.results.testing import TestResult

M = TypeVar("M", bound=Modelled)

_TOO_FEW = "The data are too few to test so many parameters at once. Test fewer of them."


def _bootstrap_values(model: Modelled, estimate: Estimate, rng: np.random.Generator) -> Array:
    return model.refit(estimate, model.draw_responses(estimate, model.rows, rng)).values


class EstimatedParameters(Generic[M]):
    """The part of a `Fit` that concerns its parameters."""

    _interval_methods: ClassVar[tuple[str, ...]] = ("wald", "profile", "bootstrap")

    def __init__(self, model: M, estimate: Estimate) -> None:
        self.model: M = model
        self.estimate = estimate

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=name_index(self.estimate.names), name=name, copy=True)

    @property
    def _root(self) -> Array:
        edge = np.isin(self.estimate.names, self.estimate.boundary)
        return np.where(edge[:, None], np.nan, self.estimate.root)

    @property
    def _uses_z(self) -> bool:
        return self.estimate.df_resid is None and self.estimate.df_method is None

    @property
    def params(self) -> pd.Series:
        """The estimates. Those outside the mean are named ``part~term``."""
        return self._series(self.estimate.values, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for an estimate on its boundary."""
        return self._series(np.linalg.norm(self._root, axis=1), "se")

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each parameter's test and interval; infinite where it is z."""
        each = np.eye(len(self.estimate.names))
        return self._series(self.model.row_df(self.estimate, each), "df")

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.bse).rename("z" if self._uses_z else "t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values for each parameter being zero."""
        pvalues = intervals.t_pvalue(self.tvalues.to_numpy(), self.df.to_numpy())
        return self._series(pvalues, "pvalue")

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.model.nobs

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a solution. If it did not, `notes` says why."""
        return self.estimate.converged

    @property
    def boundary(self) -> list[str]:
        """The parameters whose estimates lie on the edge of their range."""
        return list(self.estimate.boundary)

    @property
    def failure(self) -> str | None:
        """The sentence that whatever rests on this fit must show, if it did not converge."""
        failure = f"NOT CONVERGED: {self.estimate.reason}. Do not report this fit."
        return None if self.converged else failure

    @property
    def _advice(self) -> list[str]:
        return self.model.small_sample_advice(self.estimate) if self.converged else []

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the estimates.

        Returns
        -------
        pandas.DataFrame
            Its rows and columns are named like ``params``. Those of an estimate on its boundary
            are NaN.
        """
        names = self.estimate.names
        return pd.DataFrame(self._root @ self._root.T, index=names, columns=names)

    def _named(self, keys: str | Iterable[str] | None) -> list[str]:
        """Parameters by name, with a term standing for all its columns."""
        names, terms = self.estimate.names, self.model.terms()
        if keys is None:
            return list(names)
        chosen: list[str] = []
        for key in [keys] if isinstance(keys, str) else keys:
            key = key if key in names or key in terms else self.model.term_label(key)
            if key not in names and key not in terms:
                raise OptionError(
                    f"There is no parameter or term {show(key)}.{nearest(key, [*names, *terms])} "
                    f"The parameters are {listing(names, 30)}."
                )
            chosen += [key] if key in names else terms[key]
        return list(dict.fromkeys(chosen))

    def warn_if_unconverged(self, what: str) -> None:
        if not self.converged:
            message = f"{what} rests on a fit that did not converge: {self.estimate.reason}."
            warn(message, ConvergenceWarning)

    def require_converged(self, what: str) -> None:
        if not self.converged:
            raise EstimationError(f"{what} needs a converged fit, but {self.estimate.reason}.")

    def _wald_limits(self, names: list[str], alpha: float) -> Array:
        df = self.df[names].to_numpy()
        half_width = intervals.critical_value(self.estimate, alpha, df) * self.bse[names]
        return np.column_stack([self.params[names] - half_width, self.params[names] + half_width])

    def _bootstrap_task(self) -> Any:
        return partial(_bootstrap_values, self.model, self.estimate)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        names: str | Iterable[str] | None = None,
        replicates: int = 999,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Find confidence intervals of the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.
        method : {"wald", "profile", "bootstrap"}, optional
            "wald" uses the standard errors. "profile" inverts the likelihood-ratio test, estimating
            the other parameters anew at each value. "bootstrap" takes the percentiles of refits to
            simulated responses. The default is "wald", or "profile" for empirical likelihood.
        names : str or list of str, optional
            The parameters or terms wanted; all by default.
        replicates : int, default 999
            The number of the bootstrap's refits.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same bootstrap, whatever `n_jobs` is.
        n_jobs : int or None, default 1
            The processes that share the refits; -1 means one for each core.
        progressbar : bool, default True
            Whether to show the progress of a long bootstrap.

        Returns
        -------
        pandas.DataFrame
            The columns ``lower`` and ``upper``, with a row for each parameter.
        """
        allowed = self._interval_methods
        method = allowed[0] if method is None else choose("method", method, allowed)
        chosen, level = self._named(names), 1 - probability("alpha", alpha)
        if method != "wald":
            self.require_converged(f"A {method} interval")
        if method == "wald":
            ends = self._wald_limits(chosen, alpha)
        elif method == "profile":
            cutoff = float(scipy.stats.chi2.ppf(level, 1))
            ends = np.array(
                [self.model.profile_limits(self.estimate, name, cutoff) for name in chosen]
            )
        else:
            resampled = resample(
                self._bootstrap_task(),
                replicates,
                random_seed=random_seed,
                n_jobs=n_jobs,
                progressbar=progressbar,
            )
            draws = pd.DataFrame(resampled.values, columns=self.estimate.names)[chosen].to_numpy()
            ends = np.column_stack(intervals.central_limits(draws, alpha, discrete=True))
        return pd.DataFrame(ends.reshape(-1, 2), index=chosen, columns=["lower", "upper"])

    def _hypothesis(self, hypothesis: Mapping[str, float] | Iterable[str] | str) -> pd.Series:
        if isinstance(hypothesis, pd.Series):
            hypothesis = hypothesis.to_dict()
        if not isinstance(hypothesis, Mapping):
            hypothesis = dict.fromkeys(self._named(hypothesis), 0.0)
        null = {name: value for key, value in hypothesis.items() for name in self._named(key)}
        values = pd.to_numeric(pd.Series(null, dtype=object), errors="coerce").astype(float)
        if not null or not np.isfinite(values).all():
            raise OptionError(
                f"The hypothesis {null} must give a finite value to one parameter or more, as in "
                f"{{{self.estimate.names[-1]!r}: 0}}."
            )
        return values

    def test(self, hypothesis: Mapping[str, float] | Iterable[str] | str) -> TestResult:
        """Test the values of several parameters together, by Wald's test.

        Parameters
        ----------
        hypothesis : dict, str or list of str
            The value of each parameter under the null hypothesis, by name. A term, or a list of
            names and terms, is tested at zero.

        Returns
        -------
        TestResult
            The statistic is chi-square. It is F where the fit has Satterthwaite's, Kenward and
            Roger's or Bell and McCaffrey's degrees of freedom, which ``df_denominator`` gives.

        Examples
        --------
        >>> fit = bl.GLM("dist ~ speed", bl.datasets.load("cars")).fit()
        >>> round(fit.test({"speed": 3}).pvalue, 3)
        0.029
        """
        null = self._hypothesis(hypothesis)
        self.warn_if_unconverged("This test")
        where = pd.Index(self.estimate.names).get_indexer(null.index)
        root = self._root[where]
        sizes = np.linalg.norm(root, axis=1)
        if not np.isfinite(sizes).all():
            raise EstimationError(
                f"{listing(null.index[~np.isfinite(sizes)])} has no standard error, so no Wald "
                "test. Compare two fits with bl.anova."
            )
        chi2, rank = quadratic_form((self.params[null.index] - null).to_numpy(), root)
        if rank < len(null):
            raise EstimationError(
                f"The covariance of {listing(null.index)} has rank {rank}, so they cannot be "
                "tested together. Test fewer of them."
            )
        contrasts = np.eye(len(self.estimate.names))[where]
        wald = WaldTest(chi2, rank, *self.model.denominator_df(self.estimate, contrasts))
        as_f = wald.is_f and self.estimate.df_method is not None
        stated = ", ".join(f"{name} = {value:g}" for name, value in null.items())
        return TestResult(
            "Wald test",
            wald.statistic if as_f else chi2,
            wald.pvalue,
            rank,
            finding=f"a departure from {stated}",
            symbol="F" if as_f else "chi2",
            notes=[_TOO_FEW] if np.isnan(wald.df_denominator) else self._advice,
            failure=self.failure,
            df_denominator=wald.df_denominator,
        )
