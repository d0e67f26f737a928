"""Draws from a prior or a posterior."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._options import choose, flag
from bayeslong._typing import Array, Frame
from bayeslong.engine import compat
from bayeslong.errors import EstimationError
from bayeslong.inference import intervals
from bayeslong.inference.estimate import Estimate
from bayeslong.plots import draws as drawing
from bayeslong.results import diagnosis
from bayeslong.results.frames import Heading, ResultFrame
from bayeslong.results.interface import Modelled
from bayeslong.results.parameters import hidden_note, spline_coefficients
from bayeslong.results.prediction import Predictions
from bayeslong.results.questions.asking import PosteriorQuestions
from bayeslong.results.signatures import documented_like, explaining_options
from bayeslong.results.summary import Reportable, Summary
from bayeslong.results.testing import Checks
from bayeslong.storage.content import write_posterior


def estimates(
    model: Modelled, template: Estimate, variables: Mapping[str, Array], params: Array, step: int
) -> Iterator[Estimate]:
    """An estimate for every `step`-th draw of each chain. Arrays begin with (chain, draw)."""
    for chain in range(params.shape[0]):
        for draw in range(0, params.shape[1], step):
            values = {name: x[chain, draw] for name, x in variables.items()}
            yield model.at_draw(template.at(params[chain, draw]), values)


class _Draws:
    """What priors and posteriors share.

    `template` names the parameters and carries a model's extras; `sources` lists the variables of
    `idata` that hold those parameters, in order; `info` describes the run, as plain data.
    """

    _group: str

    def __init__(
        self,
        model: Modelled,
        idata: Any,
        template: Estimate,
        sources: list[str],
        info: dict[str, Any],
    ) -> None:
        self.model, self.idata = model, idata
        self._template, self._sources, self._info = template, sources, info

    def _dataset(self, group: str) -> Any:
        return compat.datasets(self.idata).get(group)

    @cached_property
    def _params(self) -> Array:
        """Shaped (chain, draw, parameter)."""
        variables = [self._dataset(self._group)[name].to_numpy() for name in self._sources]
        return np.concatenate([x.reshape(*x.shape[:2], -1) for x in variables], axis=2)

    @property
    def draws(self) -> pd.DataFrame:
        """One row for each draw, with columns named like ``fit.params``."""
        flat = self._params.reshape(-1, self._params.shape[2])
        return pd.DataFrame(flat, columns=self._template.names, copy=True)

    def at_draws(self, most: int = 1000) -> list[Estimate]:
        """Up to about `most` evenly spaced draws, each as an estimate."""
        variables = {name: x.to_numpy() for name, x in self._dataset(self._group).items()}
        step = max(self._params.shape[0] * self._params.shape[1] // most, 1)
        return list(estimates(self.model, self._template, variables, self._params, step))

    def _replicates(self) -> Array | None:
        """Simulated responses, shaped (draw, row), if the model can simulate."""
        dataset = self._dataset(f"{self._group}_predictive")
        if dataset is None:
            return None
        (values,) = (x.to_numpy() for x in dataset.values())
        return values.reshape(-1, values.shape[-1])

    @property
    def spline_coefficients(self) -> list[str]:
        return spline_coefficients(self.model, self._template)

    @property
    def failure(self) -> str | None:
        """The sentence that whatever rests on these draws must show, if they are not reliable."""
        return None

    @property
    def _run(self) -> str:
        return f"{self._params.shape[1]:,}"

    def _table(self, alpha: float) -> pd.DataFrame:
        draws = self.draws
        lower, upper = intervals.central_limits(draws.to_numpy(), alpha)
        return pd.DataFrame(
            {"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper}
        )

    def summary(self, alpha: float = 0.05, *, splines: bool = False) -> ResultFrame:
        """Tabulate the draws of each parameter.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the probability of the intervals.
        splines : bool, default False
            Whether printing and exporting show the coefficients of splines. The frame has their
            rows either way.

        Returns
        -------
        pandas.DataFrame
            It is indexed like ``fit.params``, with the ``mean``, the ``sd`` and an equal-tailed
            interval from ``lower`` to ``upper``. A posterior's also has ``ess_bulk``, ``ess_tail``
            and ``r_hat``. Laplace draws have no chains, so no R-hat, and their effective sample
            size is that of their weights.
        """
        table, title = self._table(alpha), f"{self._group.capitalize()} of {self.model.formula}"
        facts = {"Draws": self._run, "Intervals": f"{100 * (1 - alpha):g}% equal-tailed"}
        hidden = [] if flag("splines", splines) else self.spline_coefficients
        heading = Heading(title, "term", facts, hidden_note(hidden), self.failure, hidden)
        return ResultFrame.of(table, heading)

    def plot(self, *, names: list[str] | None = None, axes: Any = None) -> Any:
        """Draw each parameter's distribution, and simulated responses against the observed ones.

        Parameters
        ----------
        names : list of str, optional
            The parameters to draw. By default they are the first 15, with each spline as a curve.
        axes : sequence of matplotlib.axes.Axes, optional
            Where to draw, with one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that it drew on.
        """
        hidden = self._template.spline_names
        draws = self.draws.drop(columns=hidden) if names is None else self.draws[names]
        replicates, model = self._replicates(), self.model
        observed = None if replicates is None else model.modelled_responses().to_numpy()
        curves = model.curve_draws(self._template, self.draws.to_numpy()) if names is None else {}
        return drawing.overview(
            draws,
            curves,
            replicates,
            observed,
            model.response_label,
            model.discrete,
            self._group,
            axes,
            getattr(model, "categories", None),
        )


class Prior(_Draws):
    """Draws from a model's priors, and of the responses that they imply, in `idata`."""

    _group = "prior"

    def __repr__(self) -> str:
        return f"<Prior: {self.model.formula}, {self._run} draws>"


class Posterior(_Draws, Reportable, PosteriorQuestions):
    """Draws from a model's posterior, by NUTS or from the Laplace approximation.

    Attributes
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        ArviZ's own container, for any ArviZ function.

    Notes
    -----
    In `idata`, each part of the model is one variable in your units, such as ``mean_coef`` over
    the coordinate ``mean_term``. It has these groups.

    ``posterior``, ``sample_stats``
        The draws. The attribute ``inference_method`` is "nuts" or "laplace". ArviZ overstates the
        effective sample size of Laplace draws, so take that from `summary`.
    ``observed_data``, ``constant_data``
        The response, with counts as integers, and the designs.
    ``posterior_predictive``
        Replicates of the response, thinned past 20 million numbers.
    ``log_likelihood``
        What LOO leaves out: rows as ``y``, or subjects as in ``y_by_id``.
    ``log_prior``, ``prior``, ``prior_predictive``
        These are there if you asked for them with ``log_prior=`` and ``prior_draws=``.

    Where LOO leaves out subjects, so do ``az.loo`` and ``az.compare``. ``az.loo_pit`` still gives
    a value for each row, from that row's log-likelihood given its subject's effects or earlier
    visits. Before ArviZ 1 it needs the response's name, as ``y=``. ArviZ's other functions of
    single rows, such as ``az.loo_expectations``, then refuse, so sample with ``loo_by="row"`` for
    those. ``az.bayes_factor`` needs a variable that is one number, which you can add to the
    model's ``pymc_model``.
    """

    _group = "posterior"

    @property
    def method(self) -> str:
        """How the draws were made: "nuts" or "laplace"."""
        return str(self._info["method"])

    @property
    def pareto_k(self) -> float | None:
        """For Laplace draws, the tail index of their weights: up to 0.7 is good enough."""
        return self._info.get("pareto_k")

    @property
    def divergences(self) -> int:
        """The number of divergent transitions after tuning."""
        return int(self._info.get("divergences", 0))

    @property
    def converged(self) -> bool:
        """Whether the diagnostics that `check` explains found nothing wrong."""
        return not self.problems

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        if "diagnostics" not in self._info:  # kept, so that a saved file gives the same table
            self._info["diagnostics"] = diagnosis.measure(self._params, self._info)
        return pd.DataFrame(self._info["diagnostics"], index=self._template.names)

    @property
    def problems(self) -> list[str]:
        """A sentence for each thing that is wrong with the run, with its remedy."""
        return diagnosis.problems(self._diagnostics, self._info)

    @property
    def failure(self) -> str | None:
        return f"NOT RELIABLE: {' '.join(self.problems)}" if self.problems else None

    @property
    def _run(self) -> str:
        chains, draws, _ = self._params.shape
        return f"{chains} x {draws:,} NUTS" if self.method == "nuts" else f"{draws:,} Laplace"

    def _table(self, alpha: float) -> pd.DataFrame:
        return pd.concat([super()._table(alpha), self._diagnostics], axis=1)

    def as_summary(self) -> Summary:
        return self.summary().as_summary()

    @explaining_options
    @documented_like(Predictions.predict)
    def predict(
        self,
        new: Frame | None = None,
        *,
        interval: str = "confidence",
        alpha: float = 0.05,
        kind: str | None = None,
        effects: str | None = None,
        state: Any = None,
    ) -> pd.DataFrame:
        """Predict the mean response of new rows, or of the fitted ones, from up to 2,000 draws.

        Parameters
        ----------
        interval : {"confidence", "prediction"}, default "confidence"
            Whether the credible interval is for the mean, or for a new response.
        kind : str, optional
            For a model with a family, what to predict, as in its fit's ``predict``: "response"
            (the default), "count", "link", "conditional", "zero" or "dispersion".
        effects : {"predicted", "zero", "average"}, optional
            For a mixed model, how random effects enter. By default a fitted level has its own.
        state : label, optional
            For an `ALR`, the one state whose probability is wanted.

        Returns
        -------
        pandas.DataFrame
            The posterior ``mean`` and ``sd`` of each row's mean, and the equal-tailed limits
            ``lower`` and ``upper``, in the order of the rows and under their index.
        """
        given = {"kind": kind, "effects": effects, "state": state}
        options = {name: value for name, value in given.items() if value is not None}
        choose("interval", interval, ("confidence", "prediction"))
        model, draws = self.model, self.at_draws()
        table, rows = model.new_rows(new, interval=interval, **options)
        means = values = intervals.stacked(lambda x: model.predict_rows(x, rows, **options), draws)
        if interval == "prediction":
            rng = np.random.default_rng(0)  # the same limits every time
            values = intervals.stacked(lambda x: model.draw_responses(x, rows, rng), draws)
        discrete = model.discrete and interval == "prediction"
        lower, upper = intervals.central_limits(values, alpha, discrete=discrete)
        if interval == "prediction":
            lower, upper = (model.as_predicted(x, rows, **options) for x in (lower, upper))
        columns = {
            "mean": means.mean(0),
            "sd": means.std(0, ddof=1),
            "lower": lower,
            "upper": upper,
        }
        return table.labelled(columns, complete=new is not None)

    def check(self) -> Checks:
        """Say what the diagnostics mean for this run, and test the model against its replicates.

        A run fails if it has divergences, an R-hat above 1.01 or an effective sample size under
        400, or for Laplace draws a Pareto k above 0.7.

        Returns
        -------
        Checks
            Its table has some statistics of the ``observed`` responses, their 95% range over the
            replicates, and the share of replicates in the ``tail`` above. A share under 0.01 or
            over 0.99 points to something that the model misses.

        References
        ----------
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and
        localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis.
        """
        notes = self.problems or [diagnosis.reassurance(self._diagnostics, self._info)]
        failure = None if self.converged else "NOT RELIABLE: the notes say why."
        notes, tables = [*notes, *self._info.get("notes", [])], {}
        if (replicates := self._replicates()) is not None:
            table = diagnosis.predictive(
                self.model.discrepancies(), self.model.modelled_responses().to_numpy(), replicates
            )
            tables["Posterior predictive checks"] = table
            notes.append(diagnosis.predictive_verdict(table))
        return Checks(
            f"Checks of the posterior of {self.model.formula}", {}, notes, tables, failure=failure
        )

    def loo(self) -> pd.DataFrame:
        """Estimate how well the model predicts each subject, or each row, when that is left out.

        Returns
        -------
        pandas.DataFrame
            The expected log predictive density ``elpd`` of each unit, and its ``pareto_k``. Above
            0.7, the unit sways the posterior so much that its ``elpd`` is optimistic.

        References
        ----------
        Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
        cross-validation and WAIC. Statistics and Computing.
        """
        dataset = self._dataset("log_likelihood")
        if dataset is None:
            raise EstimationError(f"This posterior has no LOO. {self._info['no_likelihood']}")
        (variable,) = dataset.values()
        elpd, k, p = compat.leave_one_out(self.idata)
        unit = variable.dims[-1]
        table = pd.DataFrame(
            {"elpd": elpd, "pareto_k": k}, pd.Index(variable[unit].values, name=unit)
        )
        table.attrs["p_loo"] = p
        return table

    def plot_intervals(
        self, fit: Any, *, names: list[str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw the classical intervals of a fit beside the posterior ones.

        Parameters
        ----------
        fit : Fit
            A classical fit of the same model.
        names : list of str, optional
            The parameters or terms to draw. By default they are all but splines' coefficients.
        alpha : float, default 0.05
            One less the level of both kinds of interval.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that it drew on.
        """
        hidden = self._template.spline_names
        classical = fit.conf_int(alpha, names=names).assign(mean=fit.params)
        shown = [name for name in classical.index if names or name not in hidden]
        shown = [name for name in shown if name in self._template.names]
        tables = {"classical": classical.loc[shown], "posterior": self.summary(alpha).loc[shown]}
        return drawing.paired_intervals(tables, ax)

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write the posterior to one file, which `bayeslong.load` reads in any later release.

        Parameters
        ----------
        path : str or path
            The file to write.
        data : bool, default True
            With False, the rows and whatever concerns single subjects are left out.
        """
        _ = self._diagnostics  # stored, since ArviZ's versions differ in their last digits
        groups, template = compat.datasets(self.idata), vars(self._template)
        write_posterior(path, self.model, template, groups, self._sources, self._info, data=data)

    def __repr__(self) -> str:
        k = "" if self.pareto_k is None else f", Pareto k {self.pareto_k:.2f}"
        state = "" if self.converged else ", NOT RELIABLE: see check()"
        return f"<Posterior: {self.model.formula}, {self._run} draws{k}{state}>"
