"""The classical result of every model."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._options import flag, probability, whole_number
from bayeslong._typing import Array, Seed
from bayeslong.inference.mean_function import MeanFunction
from bayeslong.inference.smooths import whole_smooths
from bayeslong.inference.uncertainty import DeltaMethod
from bayeslong.results import parameters
from bayeslong.results.estimated import EstimatedParameters, M
from bayeslong.results.frames import Heading, ResultFrame
from bayeslong.results.posterior import Posterior
from bayeslong.results.prediction import Predictions
from bayeslong.results.questions.asking import Questions
from bayeslong.results.questions.estimates import Description
from bayeslong.results.questions.terms import anova_table
from bayeslong.results.signatures import explaining_options
from bayeslong.results.splines import FittedSplines
from bayeslong.results.summary import Reportable, Summary
from bayeslong.results.testing import Checks, fit_checks
from bayeslong.storage.content import write_fit

#: What the statistic of a term is, by whether its denominator's df are infinite.
_STATISTICS = {
    False: "The statistic is F, on df and df_denominator degrees of freedom.",
    True: "Where df_denominator is infinite, the statistic is chi-square.",
}


class Fit(EstimatedParameters[M], Predictions, Questions, FittedSplines, Reportable):
    """What a model's ``fit()`` returns: the estimates, and every question to ask of them.

    It never changes, and fitting leaves the model as it was. A notebook displays its `summary`.

    Attributes
    ----------
    model
        The model that was fitted.
    """

    @property
    def notes(self) -> list[str]:
        """Whatever the summary has to say about the data and the estimate."""
        failed = [] if self.failure is None else [self.failure]
        return [*failed, *self.estimate.notes, *self._advice, *self.model.notes()]

    @property
    def caveats(self) -> list[str]:
        """The notes that bear on every test and interval."""
        return [*self.estimate.extras.get("doubts", []), *self._advice]

    @property
    def spline_coefficients(self) -> list[str]:
        return parameters.spline_coefficients(self.model, self.estimate)

    @property
    def point(self) -> dict[str, Array]:
        """The estimate as a point of ``model.pymc_model``."""
        return self.model.pymc_point(self.estimate)

    def anova(self, type: int = 2, *, part: str = "mean") -> ResultFrame:
        """A Wald test of each term. To compare two fits, use `bayeslong.anova`.

        Parameters
        ----------
        type : {2, 3}, default 2
            Type 2 tests a term after all the others that do not contain it, as the R package car
            does (Fox and Weisberg 2019). Type 3 tests it after all the others, under sum-to-zero
            coding whatever the formula's, and with any interacting covariate at zero.
        part : str, default "mean"
            Whose terms to test, such as "zero" or "dispersion".

        Returns
        -------
        pandas.DataFrame
            A row for each term but the intercept: ``statistic``, ``df``, ``df_denominator`` and
            ``pvalue``. The statistic is F, or chi-square where ``df_denominator`` is infinite. A
            penalised spline counts by its effective degrees of freedom, so its test is approximate.

        Notes
        -----
        Type 2 suits a model whose interactions are negligible. For type 3, centre any number that
        interacts with another term. A type 3 test that needs an empty cell is NaN.

        In a mixed model, type 2 is that of car. lmerTest, mmrm and SAS project with X'X instead,
        and differ on unbalanced data. Satterthwaite's degrees of freedom for a type 3 term come
        from orthonormal contrasts, so unlike mmrm's they do not depend on the order of the levels.

        References
        ----------
        Fox and Weisberg (2019). An R Companion to Applied Regression, third edition. Sage.
        """
        table = anova_table(self.model, self.estimate, type, part)
        self.warn_if_unconverged("This table")
        title, about = f"Type {type} Wald tests", self._description()
        notes = [_STATISTICS[x] for x in sorted(set(np.isinf(table["df_denominator"].dropna())))]
        heading = Heading(title, "term", about.facts, [*notes, *about.notes], self.failure)
        return ResultFrame.of(table, heading)

    def _uncertainty(self, mean: MeanFunction | None) -> DeltaMethod:
        root = None if mean is None else mean.root(self.estimate)
        return DeltaMethod(self.model, self.estimate, root)

    def _description(self) -> Description:
        facts, method = {"Model": self.model.formula}, self.estimate.df_method
        facts |= {} if method is None else {"Degrees of freedom": method}
        return Description("", "estimate", facts, self.caveats, failure=self.failure)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues], axis=1)
        if self.estimate.df_method is not None:
            table.insert(2, "df", self.df)
        table[["lower", "upper"]] = self._wald_limits(self.estimate.names, alpha)
        return table

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        """The summary's tables: one for each part, then one line for each spline."""
        smooths = whole_smooths(self.estimate)
        tables = parameters.tables_by_part(self._coefficient_table(alpha))
        curves = {label: (len(x["names"]), x["edf"], x["penalty"]) for label, x in smooths.items()}
        columns = ["columns", "edf", "penalty"]
        return tables | {"Splines": pd.DataFrame.from_dict(curves, "index", columns=columns)}

    def _facts(self) -> dict[str, str]:
        state, method = "yes" if self.converged else "NO", self.estimate.df_method
        facts = {"Converged": state, "Standard errors": self.estimate.errors}
        return facts if method is None else facts | {"Degrees of freedom": method}

    def summary(self, alpha: float = 0.05, *, splines: bool = False) -> Summary:
        """Tabulate the estimates with their tests and Wald intervals, and notes on the fit.

        A notebook shows this summary for the fit itself.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.
        splines : bool, default False
            Whether to list the coefficients of splines, which mean nothing singly. ``params``
            always has them.

        Returns
        -------
        Summary
            It prints, and has ``to_frame()``, ``to_markdown()`` and ``to_latex()``.
        """
        facts = self.model.facts() | self._facts() | {"Intervals": f"{100 * (1 - alpha):g}% Wald"}
        table, tables, notes = self._coefficient_table(alpha), self._tables(alpha), self.notes
        hidden = self.spline_coefficients
        frame = parameters.tidy_parameters(table.assign(df=self.df), parameters.untested(tables))
        tables = parameters.without_rows(tables, hidden)
        if flag("splines", splines):
            tables["Spline coefficients"] = table.loc[hidden]
        else:
            frame = frame[~frame["term"].isin(hidden)].reset_index(drop=True)
            if len(hidden) > len(self.estimate.spline_names):  # some have no line under "Splines"
                notes += parameters.hidden_note(hidden)
        return Summary(self.model.title, facts, tables, notes, failure=self.failure, frame=frame)

    def as_summary(self) -> Summary:
        return self.summary()

    def check(self, *, alpha: float = 0.05) -> Checks:
        """Run the tests of fit that apply to this model, and say what they point to.

        Parameters
        ----------
        alpha : float, default 0.05
            A test whose p-value is at most this gets a sentence of advice.

        Returns
        -------
        Checks
            It prints the tests and the advice. ``checks[name]`` gives one `TestResult`.
        """
        return self._check(alpha)

    def _check(self, alpha: float, **options: Any) -> Checks:
        """The body of ``check``. `options` go to the function that `fit_checks` has registered."""
        alpha, title = probability("alpha", alpha), f"Checks of {self.model.formula}"
        _ = self.model.table  # a fit saved without its rows is refused here, once
        if not self.converged:
            return Checks(
                title, {}, ["No test of fit is run until it converges."], failure=self.failure
            )
        tests, verdict = fit_checks(self, alpha, **options)
        return Checks(title, tests, [*verdict, *self._advice])

    @explaining_options
    def laplace(
        self,
        draws: int = 1000,
        random_seed: Seed = None,
        *,
        loo_by: str | bool | None = None,
        log_prior: bool = False,
        prior_draws: int = 0,
    ) -> Posterior:
        """Draw from the Laplace approximation to the posterior that ``model.sample()`` samples.

        The draws are reweighted by Pareto-smoothed importance sampling. They can be trusted if
        ``pareto_k`` on the result is at most 0.7; otherwise a warning says to use ``sample()``.

        Parameters
        ----------
        draws : int, default 1000
            The number of draws.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same draws.
        loo_by : str or False, optional
            What LOO leaves out: the subject's column (the default where there is one), "row", or
            False to keep no log-likelihoods.
        log_prior : bool, default False
            Whether to add the group ``log_prior``, which ``az.psense`` needs.
        prior_draws : int, default 0
            The draws in the groups ``prior`` and ``prior_predictive``, for ``az.bayes_factor``.

        Returns
        -------
        Posterior
            The draws, with their diagnostics and ArviZ's ``idata``.

        Notes
        -----
        If the tail index of the weights is above 0.5, it tries again from t distributions with the
        weighted moments. If that stays above 0.7, it returns the plain approximation.

        In a mixed model only the shared parameters are weighed, with the effects integrated out.
        The effects are then drawn given each draw of those parameters. Three things remain
        approximate, and ``pareto_k`` does not measure them.

        - With one grouping factor the integral is by quadrature, for up to four effects of a group.
        - With several, it is Laplace's approximation, corrected by quadrature for one factor at a
          time. On short binary clusters that can leave a standard deviation slightly too small.
        - Each draw of the effects comes from two Hamiltonian steps that start at the one before.

        References
        ----------
        Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling.
        Journal of Machine Learning Research.

        Examples
        --------
        >>> fit = bl.GLM("dmft ~ 1", bl.datasets.load("dmft"), family="poisson").fit()
        >>> posterior = fit.laplace(random_seed=1)
        >>> float(posterior.draws["Intercept"].mean().round(1)), posterior.converged
        (1.2, True)
        """
        return self.model.laplace_posterior(
            whole_number("draws", draws),
            random_seed,
            loo_by=loo_by,
            log_prior=log_prior,
            prior_draws=prior_draws,
        )

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write the fit to one file, which `bayeslong.load` reads in this and any later release.

        Parameters
        ----------
        path : str or path
            The file to write.
        data : bool, default True
            With False, the rows and whatever concerns single subjects are left out. The fit then
            keeps each covariate's mean, standard deviation and levels. It still summarises,
            predicts new rows, and gives contrasts, type 2 tests, and means and slopes with equal
            weights.
        """
        write_fit(path, self.model, vars(self.estimate), data=data)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<{type(self).__name__}: {self.model.formula}, {self.nobs:,} rows{state}>"


class LikelihoodFit(Fit[M]):
    """A fit that has a likelihood."""

    @property
    def llf(self) -> float:
        """The log-likelihood, with all its constants, and without penalties or priors."""
        return float(np.nan if self.estimate.llf is None else self.estimate.llf)

    @property
    def edf(self) -> float:
        """The number of parameters, with a penalised spline counted by its effective number."""
        return self.estimate.df

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice `edf`, less twice the log-likelihood."""
        return -2 * self.llf + 2 * self.edf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of rows as the sample size."""
        return -2 * self.llf + float(np.log(self.nobs)) * self.edf

    def _facts(self) -> dict[str, str]:
        return {
            "Log-likelihood": f"{self.llf:z.3f} with {round(self.edf, 2):g} parameters",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f}",
            **super()._facts(),
        }
