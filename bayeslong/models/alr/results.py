"""The result of fitting a transition model."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeslong._options import choose, enforce_limit, whole_number
from bayeslong._typing import Array, Frame, Indices, Seed
from bayeslong.errors import OptionError
from bayeslong.inference import intervals
from bayeslong.inference.residuals import residuals
from bayeslong.models.alr import forecast, occupancy, wording
from bayeslong.results.fit import LikelihoodFit
from bayeslong.results.posterior import Posterior
from bayeslong.results.signatures import documented_like, explaining_options
from bayeslong.results.testing import Checks

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR

#: A probability this near 0 or 1 is so by construction, and its derivative is rounding error.
_DEGENERATE = 1e-13


class ALRFit(LikelihoodFit["ALR"]):
    """A fitted `ALR`, which predicts visits, forecasts states and checks the transitions.

    Parameters
    ----------
    model : ALR
        The model that was fitted.
    estimate : Estimate
        What fitting found. Users get a fit from `ALR.fit`, and do not build one.
    """

    @property
    def nobs(self) -> int:
        """The number of visits whose states are modelled: the transitions, by default."""
        return self.model.nobs

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        model, regressions = self.model, self.model.process.regressions
        last = wording.visits_covered(model, regressions[-1]).capitalize()
        shared = model.options["shared_slopes"] and len(regressions) > 1
        headings = {
            f"Visit{regression.first_visit + 1}": f"Visit {regression.first_visit + 1}"
            for regression in regressions[:-1]
        }
        headings |= {"Mean": last + ", and the slopes of all visits" * shared, "Cut": "Cutpoints"}
        headings["Sd"] = "Standard deviation of the subjects' effects"
        # Wald's test of a standard deviation is not valid, since zero is its boundary.
        sds = self._coefficient_table(alpha).loc[model.components.names]
        tables = super()._tables(alpha) | {"Sd": sds[["estimate", "se", "lower", "upper"]]}
        return {headings.get(key, key): table for key, table in tables.items()}

    def _facts(self) -> dict[str, str]:
        if (points := self.estimate.options.get("quadrature")) is None:
            return super()._facts()
        how = "Laplace" if points == 1 else f"adaptive Gauss-Hermite, {points} points"
        return {"Integration": how} | super()._facts()

    def _wald_limits(self, names: list[str], alpha: float) -> Array:
        return self.model.components.within_range(names, super()._wald_limits(names, alpha))

    def random_effects(self) -> pd.DataFrame:
        """Predict each subject's effect, for a formula with ``(1 | subject)``.

        Returns
        -------
        pandas.DataFrame
            The conditional modes given all visits, in the column ``Intercept``. It has a row for
            each subject who has a modelled visit.
        """
        model = self.model
        if not model.has_effects:
            raise OptionError(
                f"This model has no effects. Add (1 | {model.subject}) to its formula."
            )
        labels = model.effects.labels
        return pd.DataFrame(self.estimate.private["effects"][0], labels, ["Intercept"], copy=True)

    def _with_limits(
        self, quantity: forecast.ParameterFunction, alpha: float, posterior: Posterior | None = None
    ) -> dict[str, Array]:
        """Probabilities with intervals: by the delta method on the logit scale, or from draws."""
        if posterior is None:
            mean = quantity(self.estimate.finite)
            se = intervals.delta_method(self.estimate, lambda x: quantity(x.finite))
            se = np.where(np.minimum(mean, 1 - mean) < _DEGENERATE, 0.0, se)
            half_width = intervals.critical_value(self.estimate, alpha) * se
            lower, upper = intervals.bounded_limits(mean, half_width, 0.0, 1.0)
            return {"mean": mean, "se": se, "lower": lower, "upper": upper}
        other = getattr(posterior, "model", None)
        if not isinstance(posterior, Posterior) or not _same_model(self.model, other):
            raise OptionError("posterior must come from this model's sample() or laplace().")
        draws = intervals.stacked(lambda x: quantity(x.finite), posterior.at_draws())
        lower, upper = intervals.central_limits(draws, alpha)
        return {"mean": draws.mean(0), "sd": draws.std(0, ddof=1), "lower": lower, "upper": upper}

    @explaining_options
    @documented_like(LikelihoodFit.predict)
    def predict(
        self,
        new: Frame | None = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        state: Any = None,
        effects: str = "predicted",
    ) -> Any:
        """Predict the state at each visit, given the states seen before it.

        Parameters
        ----------
        new : DataFrame, optional
            Each subject's visits from its first, with the subject, the time, the covariates and the
            earlier states. A visit whose history is not known, such as a first one, gets NaN. By
            default the modelled visits of the fitted table are predicted.
        state : label, optional
            The one state whose probability is wanted.
        effects : {"predicted", "zero", "average"}, default "predicted"
            How a subject's effect enters, if the model has one. "predicted" averages over what the
            subject's earlier visits say about it. Unlike a `GLMM`, it does not use the visit itself
            or later ones. "zero" gives the typical subject, and "average" the mean over the effects
            of all subjects.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The probability of the event under binary logits, and otherwise a column for each state.
            With an `interval` it has ``mean``, ``se``, ``lower`` and ``upper``.
        """
        return self._predict(new, interval, alpha, state=state, effects=effects)

    @explaining_options
    @documented_like(LikelihoodFit.check)
    def check(
        self,
        *,
        alpha: float = 0.05,
        given: int | None = None,
        visits: int | None = None,
        schedule: Any = None,
        window: int | None = None,
        strata: Sequence[str] | None = None,
        quantiles: int | None = None,
        row_threshold: int = 10,
        cutoff: float = 5.0,
        min_last: float = 1.0,
        replicates: int | None = None,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> Checks:
        """Test the model's assumptions and its paths, and say what the tests point to.

        Score tests of the last tier ask for a further lag, for a drift over the visits, and for
        odds that are not proportional. Then comes `bayeslong.gof.path_chi2`, which takes every
        argument but `alpha`. If that test does not apply, a note says why.

        Parameters
        ----------
        given : int, optional
            The number of first visits that make a subject's start. The default is one, or the
            number of lags if there are windows.
        visits : int, optional
            Test only this many visits, of the subjects who were scheduled for at least as many.
        schedule : int, dict, Series or "rows", optional
            The number of visits that subjects would have made if they had not been absorbed: one
            number, one for each subject, or "rows" if the table lists them all. It is needed if
            there are absorbing states and the survivors' series differ in length.
        window : int, optional
            Cut each series into blocks of this many visits, each of which counts as a subject. By
            default, series with over 4,096 paths are cut into blocks of 3.
        strata : list of str, optional
            The covariates that split the rows of the table, by their values at the start. The
            default is all of them.
        quantiles : int, optional
            The number of groups into which a covariate with over four values is cut. The default
            is 2 to 4, by the size of the data.
        row_threshold : int, default 10
            While a row has this many subjects or fewer, the two smallest rows are pooled.
        cutoff : float, default 5.0
            The expected count at which a bin of paths is full.
        min_last : float, default 1.0
            The expected count that the paths left over need to form a bin of their own. Hansen
            (2012) always keeps that bin, which is ``min_last=0``.
        replicates : int, optional
            Take the p-value from this many parametric bootstrap samples, each refitted to the same
            bins. Use 999 if there are fewer than about 200 subjects.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same bootstrap.
        n_jobs : int or None, default 1
            The number of processes that run the bootstrap.
        progressbar : bool, default True
            Whether the bootstrap shows its progress.
        """
        return self._check(
            alpha,
            given=given,
            visits=visits,
            schedule=schedule,
            window=window,
            strata=strata,
            quantiles=quantiles,
            row_threshold=row_threshold,
            cutoff=cutoff,
            min_last=min_last,
            replicates=replicates,
            random_seed=random_seed,
            n_jobs=n_jobs,
            progressbar=progressbar,
        )

    def transition_probabilities(
        self,
        at: Mapping[str, Any] | None = None,
        *,
        visit: int | None = None,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Give the probability of each state after each history.

        Parameters
        ----------
        at : dict, optional
            A value for some covariates. Over the others, the probabilities are averaged across the
            fitted rows of the tier.
        visit : int, optional
            The visit that is moved to, counting a subject's first as 1. The default is a visit of
            the last tier.
        interval : {"confidence"}, optional
            Add standard errors and intervals.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each history, with its oldest lag first, and a column for each state. With an
            `interval` it has such columns under each of ``mean``, ``se``, ``lower`` and ``upper``.

        Notes
        -----
        A row is NaN if it needs a coefficient that was dropped as aliased. With ``(1 | subject)``
        the probabilities are those of a subject whose effect is zero; `forecast` averages over the
        effects.

        Examples
        --------
        >>> data = bl.datasets.load("ohio")
        >>> fit = bl.ALR("resp ~ smoke", data, subject="id", time="visit").fit()
        >>> fit.transition_probabilities({"smoke": 0}).to_numpy().round(2)
        array([[0.92, 0.08],
               [0.56, 0.44]])
        """
        self.warn_if_unconverged("This matrix")
        index, matrix = forecast.transition_matrix(
            self.model, dict({} if at is None else at), visit
        )
        columns = self.model.state_space.index
        if interval is None:
            return pd.DataFrame(matrix(self.estimate.finite), index, columns)
        choose("interval", interval, ("confidence",))
        results = self._with_limits(matrix, alpha)
        return pd.concat(
            {key: pd.DataFrame(x, index, columns) for key, x in results.items()}, axis=1
        )

    def forecast(
        self,
        new: Frame | None = None,
        *,
        visits: int | None = None,
        by: str | None = None,
        alpha: float = 0.05,
        posterior: Posterior | None = None,
    ) -> pd.DataFrame:
        """Forecast the share of subjects in each state at each of their next visits.

        Parameters
        ----------
        new : DataFrame, optional
            Each subject's visits from its first. Rows after its last known state are visits to
            come, and give their covariates. Beyond those rows the last values are carried forward,
            with a warning if they change over time. Without subject and time columns, each row is
            a subject's first visit. By default the fitted subjects go on.
        visits : int, optional
            How far to go beyond each subject's last known state. The default is as far as `new`
            lists visits to come, or else one visit.
        by : str, optional
            A column, read at the first visit, whose groups are forecast apart. The subject's
            column gives each subject's own probabilities.
        alpha : float, default 0.05
            One less the level of the intervals.
        posterior : Posterior, optional
            Draws from this model, to give posterior means and credible intervals instead.

        Returns
        -------
        pandas.DataFrame
            The ``mean``, ``se``, ``lower`` and ``upper``, by group, visits ``ahead`` and state.
            The interval is for the probability, and is by the delta method on the logit scale.

        Notes
        -----
        The forecast is an exact sum over paths. It follows L^D histories for each distinct subject,
        with D lags and L states that do not absorb. It averages over a subject's effect, and over
        its states at missed visits, given all that was seen of that subject.

        Examples
        --------
        >>> data = bl.datasets.load("ohio")
        >>> fit = bl.ALR("resp ~ smoke", data, subject="id", time="visit").fit()
        >>> child = pd.DataFrame({"resp": [1], "smoke": [0]})
        >>> fit.forecast(child, visits=2)["mean"].round(2).tolist()
        [0.56, 0.44, 0.77, 0.23]
        """
        if posterior is None:
            self.warn_if_unconverged("This forecast")
        projection = forecast.StateForecast(self.model, self.estimate.finite, new, visits)
        index, shares = projection.occupancy(by)
        return pd.DataFrame(self._with_limits(shares, alpha, posterior), index)

    @documented_like(forecast)
    def path_probabilities(
        self, new: Frame | None = None, *, visits: int | None = None
    ) -> pd.DataFrame:
        """Give the probability of every path through each subject's next visits.

        Returns
        -------
        pandas.DataFrame
            A row for each subject who is not absorbed already, and a column for each path. A path
            ends when it is absorbed.

        Notes
        -----
        With L states that do not absorb, the number of paths grows as L to the power of the visits.
        It may not exceed ``bayeslong.limits.PATHS``.
        """
        self.warn_if_unconverged("Each probability")
        return forecast.StateForecast(self.model, self.estimate.finite, new, visits).paths()

    @documented_like(forecast, LikelihoodFit.simulate)
    def simulate(
        self,
        draws: int = 1,
        *,
        new: Frame | None = None,
        visits: int | None = None,
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Draw whole series of states, for the table's rows or for visits to come.

        Parameters
        ----------
        new : DataFrame, optional
            The subjects whose next visits are drawn, as in `forecast`.
        visits : int, optional
            The number of visits to come. Without this or `new`, the table's rows are drawn anew.

        Returns
        -------
        pandas.DataFrame
            A column for each draw, under the data's index, or by subject and visits ``ahead``.

        Notes
        -----
        When the table's rows are drawn, first states are kept unless they are modelled, subjects
        get new effects, and missed visits stay unseen. A series that ended in absorption stops
        there even if the new one survives. To avoid that, pad the table to the full schedule.
        """
        model, rng = self.model, np.random.default_rng(random_seed)
        draw: Callable[[np.random.Generator], Indices]
        if new is None and visits is None:
            draw, index = partial(model.rows.simulate, self.estimate.finite), model.table.index
        else:
            projection = forecast.StateForecast(model, self.estimate.finite, new, visits)
            draw = projection.simulator()
            index = pd.MultiIndex.from_product([projection.series.panel.subjects, projection.ahead])
        size, remedy = whole_number("draws", draws) * len(index), "Use fewer draws, or fewer rows."
        enforce_limit("DRAW_CELLS", size, "Draws times rows", remedy)
        codes = (draw(rng).ravel() for _ in range(draws))
        labels = (model.state_space.labelled(x, model.logit != "nominal") for x in codes)
        return pd.DataFrame(dict(enumerate(labels)), index=index)

    @documented_like(LikelihoodFit.residuals)
    def residuals(self, kind: str = "response", *, random_seed: Seed = 0) -> Any:
        """Give the residual of each modelled visit, given what was seen before it.

        Parameters
        ----------
        kind : {"response", "pearson", "deviance", "quantile"}, default "response"
            "response" is the state's position (0, 1, ...) less its expectation, and "pearson" is
            that over its standard deviation. "deviance" is sqrt(-2 log p), with a sign unless the
            logits are nominal. "quantile" residuals (Dunn and Smyth 1996) are independent standard
            normals if the model holds, even with missed visits or subject effects.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The residuals, in the data's order and under its index. Under nominal logits the first
            two kinds have a column for the indicator of each state.
        """
        choose("kind", kind, self._residual_kinds)
        rows, nominal = self.model.rows, self.model.logit == "nominal"
        codes = rows.codes[rows.caller_order].astype(float)
        fitted = self.model.distribution(self.estimate, rows)
        if nominal and kind in ("response", "pearson"):
            states = self.model.state_space.index
            indicators = codes[:, None] == np.arange(len(states))
            values = residuals(kind, fitted.indicators(), indicators)
            return pd.DataFrame(values, rows.table.index, states)
        values = residuals(kind, fitted, codes, random_seed)
        unsigned = nominal and kind == "deviance"
        return rows.table.labelled(np.abs(values) if unsigned else values, name=kind)

    def occupancy(self, *, by: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Compare the observed and the predicted share of subjects in each state, by visit.

        Both multiply up each visit's average transitions, as the estimator of Aalen and Johansen
        (1978) does, so unequal follow-up affects them alike. A transition counts only if the
        states at both of its ends were seen.

        Parameters
        ----------
        by : str, optional
            A column of the model, read at the first visit, whose groups are kept apart.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        pandas.DataFrame
            By group, visit and state: the number of subjects ``seen``, the ``observed`` share, and
            the predicted ``mean`` with its ``se``, ``lower`` and ``upper``.

        References
        ----------
        Aalen and Johansen (1978). An empirical transition matrix for non-homogeneous Markov chains
        based on censored observations. Scandinavian Journal of Statistics.
        """
        estimator = occupancy.Occupancy(self.model, by)
        seen = estimator.seen.ravel().repeat(estimator.shape[2])
        columns = {"seen": seen, "observed": estimator.shares(estimator.observed)}
        return pd.DataFrame(
            columns | self._with_limits(estimator.predicted, alpha), estimator.index
        )[seen > 0]

    @documented_like(occupancy)
    def plot(self, *, by: str | None = None, alpha: float = 0.05, axes: Any = None) -> Any:
        """Plot the observed and the predicted `occupancy` of each state.

        Late visits that fewer than ten subjects made are left out.

        Parameters
        ----------
        axes : list of matplotlib.axes.Axes, optional
            One for each state, or under binary logits one for the event. By default it makes a new
            figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each state.
        """
        states = self.model.states[self.model.logit == "binary" :]
        return occupancy.plot(self.occupancy(by=by, alpha=alpha), states, axes)


def _same_model(ours: "ALR", theirs: Any) -> bool:
    if not isinstance(theirs, type(ours)) or theirs.layout.names != ours.layout.names:
        return False
    return theirs.formula == ours.formula and theirs.states == ours.states
