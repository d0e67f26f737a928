"""What every model shares: fitting, refitting and sampling."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayeslong._messages import warn
from bayeslong._options import whole_number
from bayeslong._typing import Array, Seed
from bayeslong.core import estimation
from bayeslong.core.bayes import Request, Sampler
from bayeslong.core.flat import pymc_point
from bayeslong.core.graph import Graph
from bayeslong.core.layout import parameter_vector
from bayeslong.core.nesting import Nesting
from bayeslong.core.priors import Priors
from bayeslong.core.simulation import frame_with_response
from bayeslong.core.specification import Specification
from bayeslong.engine.kernels import announcing_compilation
from bayeslong.engine.newton import Objective
from bayeslong.engine.nuts_settings import Settings
from bayeslong.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    EstimationError,
    InferenceWarning,
)
from bayeslong.families.distribution import Distribution
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.predictor import LinearPredictor
from bayeslong.results.posterior import Posterior, Prior


class Model(Specification):
    """Base class of the models. It is built once from a formula and a frame, and never changes.

    A subclass fills in the abstract methods here and in `Specification`.
    """

    #: The class that ``fit()`` returns.
    fit_class: ClassVar[type]
    #: The class of `nesting`.
    nesting_class: ClassVar[type[Nesting]] = Nesting
    #: Cached attributes that depend on the response, which a bootstrap replicate cannot share.
    response_caches: ClassVar[tuple[str, ...]] = ("_sampler",)

    # What a model states.

    @abstractmethod
    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        """Fit, under `priors` if given, and from `start` if given. `options` are ``fit()``'s."""

    @abstractmethod
    def predict_rows(self, estimate: Estimate, rows: Any, **options: Any) -> Array:
        """The mean of each of `rows`."""

    @abstractmethod
    def draw_responses(self, estimate: Estimate, rows: Any, rng: np.random.Generator) -> Array:
        """A new response for each of `rows`."""

    @abstractmethod
    def _build(self, graph: Graph) -> None:
        """Add the priors and the likelihood to `graph`, inside its PyMC context."""

    # What a model may restate.

    def distribution(self, estimate: Estimate, rows: Any) -> Distribution:
        """The fitted distribution of each of `rows`, taken one at a time."""
        raise EstimationError(f"{type(self).__name__} states no distribution.")

    def linear_predictor(
        self, estimate: Estimate, rows: Any, part: str = "mean"
    ) -> LinearPredictor:
        """One part's predictor at `rows`, with its offset and with any random effects at zero."""
        matrix, where = self.matrix(part, rows.table), self.layout.slices[part]
        jacobian = np.zeros((len(matrix), len(estimate.names)))
        jacobian[:, where] = matrix
        value = matrix @ estimate.finite[where] + self.designs[part].offset(rows.table)
        return LinearPredictor(value, jacobian)

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        """The bounds of what `predict_rows` gives, which its intervals respect."""
        return -np.inf, np.inf

    def as_predicted(self, responses: Array, rows: Any, **options: Any) -> Array:
        """Simulated responses on the scale of `predict_rows`: successes become their share."""
        return responses

    def objective(self) -> Objective:
        """The log-likelihood, in the working coordinates of `layout`."""
        raise EstimationError(f"{type(self).__name__} has no likelihood.")

    def profile_limits(self, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
        """Where twice the drop in the profile log-likelihood of one parameter reaches `cutoff`."""
        objective, priors = self.objective(), self.fit_priors
        return estimation.profile(self.layout, objective, estimate, name, cutoff, priors)

    def _pilot(self) -> Estimate:
        """A fit under proper priors, from which sampling starts."""
        return self.find_estimate(self.priors.softened(1.0), None)

    def at_draw(self, estimate: Estimate, draw: Mapping[str, Array]) -> Estimate:
        """`estimate`, which holds one draw's parameters, with that draw's other variables."""
        return estimate

    def simulated_frame(self, estimate: Estimate, rng: np.random.Generator) -> pd.DataFrame:
        """The fitted table with new responses, for a simulation study."""
        return frame_with_response(self, self.draw_responses(estimate, self.rows, rng))

    def unweighted(self, purpose: str) -> Self:
        """This model with one row for each observation, as simulating for `purpose` needs."""
        return self

    def _before_sampling(self) -> None:
        """Warn of whatever is special about this model's posterior, as `sample` begins."""

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        """The statistics of a response that posterior predictive checks compare."""
        if self.discrete:
            lowest = self.response.support.low
            return {
                f"share at {lowest:g}" if lowest else "share of zeros": lambda y: np.mean(
                    y == lowest
                ),
                "dispersion (variance / mean)": lambda y: y.var() / y.mean(),
                "maximum": np.max,
            }
        return {
            "standard deviation": np.std,
            "skewness": lambda y: np.mean((y - y.mean()) ** 3) / y.std() ** 3,
        }

    def curve_draws(self, template: Estimate, params: Array) -> dict[str, tuple[pd.Index, Array]]:
        """The curves that a posterior's plot shows: a grid, and values for each row of `params`."""
        return {label: self._spline_draws(label, params) for label in self.layout.curves}

    def _spline_draws(self, label: str, params: Array) -> tuple[pd.Index, Array]:
        (part, block), (grid, basis) = self.layout.curves[label], self.spline_basis(label, None)
        return grid, params[:, self.layout.slices[part.name]][:, block.columns] @ basis.T

    # What the base does with it.

    def _fitted(self, **options: Any) -> Any:
        """The body of ``fit(**options)``. It warns of ``extras["boundary"]`` and ``"doubts"``."""
        if self.fit_priors is not None:
            self.fit_priors.require_fixed()
        estimate = replace(self.find_estimate(self.fit_priors, None, **options), options=options)
        if not estimate.converged:
            warn(f"The fit did not converge: {estimate.reason}.", ConvergenceWarning)
        elif estimate.boundary:
            warn(estimate.extras["boundary"], BoundaryWarning)
        for doubt in estimate.extras.get("doubts", ()):
            warn(doubt, InferenceWarning)
        return self.fit_class(self, estimate)

    @property
    def nesting(self) -> Nesting:
        """Which models lie within this one, which tests apply, and what selection can search."""
        return self.nesting_class(self)

    def with_response(self, y: Array) -> Self:
        """This model with other responses, sharing its matrices."""
        _ = self.rows
        twin = copy.copy(self)
        for name in self.response_caches:
            vars(twin).pop(name, None)
        twin.y = y
        return twin

    def refit(self, estimate: Estimate, y: Array) -> Estimate:
        """Fit other responses as `estimate` was fitted, starting there. Failure is an error."""
        refitted = self.with_response(y).find_estimate(
            self.fit_priors, estimate, **estimate.options
        )
        if not refitted.converged:
            raise EstimationError(f"The refit did not converge: {refitted.reason}.")
        return replace(refitted, options=estimate.options)

    @cached_property
    def _sampler(self) -> Sampler:
        rows = self.modelled_responses().index
        return Sampler(self, Graph(self.priors, self._pilot(), rows, self._build))

    @property
    def pymc_model(self) -> Any:
        """The model as an ordinary ``pm.Model``, of which ``fit.point`` is a point.

        `sample` and ``laplace`` see whatever variables, observations, potentials and deterministics
        you add to it. A saved or pickled model does not keep those, but a saved posterior keeps
        their draws.

        Notes
        -----
        The response descends from the variables in a posterior's ``idata``, and the data are
        ``pm.Data``. So ``pm.sample_posterior_predictive``, ``pm.stats.compute_log_likelihood``,
        ``pm.compute_log_prior``, ``pm.do``, ``pm.observe``, ``pm.set_data`` and ``pm.sample`` all
        apply. PyMC compiles the graph for each of these, which can take a minute. For a response
        ``y`` and a grouping factor ``id``, the graph has these names.

        ``mean_design``, ``mean_offset``, and likewise for other parts
            The design matrix and any offset. A part that is only a constant has no design.
        ``y_data``, ``trials``, ``weights``
            The response, and what else each row has.
        ``id_index``, ``id_effect_design``
            Each row's level, and the columns of any random slopes.
        ``group_covariance``
            With correlated effects, the free variable behind ``group_sd`` and ``group_corr``.
        ``density_shape``
            In a `LogConcaveGLM`, the free variable behind ``log_density``.

        To predict other rows, set all the data that have the dimension ``row``, and pass its new
        labels as ``coords``. A model with visits in time keeps its subjects and visits, so there
        only the values can change. `sample` refuses a graph whose data have been changed.

        Where one prior depends on another variable, as ordinal thresholds do on the slopes,
        ``pm.do`` on that variable changes the prior too. An empirical likelihood is a potential,
        so PyMC can neither simulate from it nor split it by row.
        """
        return self._sampler.graph.model

    def pymc_point(self, estimate: Estimate) -> dict[str, Array]:
        return pymc_point(self._sampler.graph, estimate)

    def laplace_posterior(self, draws: int, random_seed: Seed, **options: Any) -> Posterior:
        request = Request.taken_from(options)
        with announcing_compilation():
            return self._sampler.laplace(draws, request, random_seed)

    def loglike(self, params: Any) -> float:
        """Evaluate the log-likelihood, with all its constants, at any values of the parameters.

        Parameters
        ----------
        params : pandas.Series, dict or array_like
            The values by name, or in the order of ``fit.params``.

        Returns
        -------
        float
            The log-likelihood, without any penalty or prior.
        """
        layout = self.layout
        values = parameter_vector(params, layout.names)
        finite = Estimate(layout.names, values, np.empty(0), None, 0, True).finite
        return self.objective()(layout.working(finite)).value

    def sample(
        self,
        draws: int = 1000,
        tune: int = 300,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        *,
        target_accept: float = 0.9,
        loo_by: str | bool | None = None,
        log_prior: bool = False,
        prior_draws: int = 0,
        nuts_sampler: str | None = None,
        max_treedepth: int | None = None,
        discard_tuned_samples: bool = True,
        compute_convergence_checks: bool = True,
        **sampler_options: Any,
    ) -> Posterior:
        """Sample the posterior of `pymc_model` by NUTS (Hoffman and Gelman 2014).

        The sampler works in coordinates whitened by the Laplace approximation, so it needs little
        tuning.

        Parameters
        ----------
        draws, tune : int, default 1000 and 300
            The steps of each chain that are kept, and those before them that tune it.
        chains : int, default 4
            The number of independent chains.
        cores : int, default 1
            Processes that run the chains. The draws do not depend on it.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same draws.
        progressbar : bool, default True
            Whether to show one bar for all the chains.
        target_accept : float, default 0.9
            A value nearer one gives shorter steps, and so fewer divergences.
        loo_by : str or False, optional
            What LOO leaves out: the subject's column (the default where there is one), "row", or
            False to keep no log-likelihoods.
        log_prior : bool, default False
            Whether to add the group ``log_prior``, which ``az.psense`` needs.
        prior_draws : int, default 0
            The draws in the groups ``prior`` and ``prior_predictive``, for ``az.bayes_factor``.
        nuts_sampler : {"nutpie", "pymc"}, optional
            The default is nutpie, unless an option such as ``callback`` needs PyMC's sampler.
        max_treedepth : int, default 10
            A trajectory has at most two to this power of steps.
        discard_tuned_samples : bool, default True
            With False, the tuning steps are kept in the group ``warmup_posterior``.
        compute_convergence_checks : bool, default True
            Whether to warn if the diagnostics fail. The result's ``check()`` works either way.
        **sampler_options
            Options that belong to ``pm.sample`` or ``nutpie.sample``, such as ``callback`` and
            ``nuts={...}``, as those document them. One that cannot be honoured is refused.

        Returns
        -------
        Posterior
            The draws, with their diagnostics and ArviZ's ``idata``.

        Notes
        -----
        The first run on a machine compiles a few loops, and says so. It needs no C++ compiler, and
        a new formula or data set compiles nothing more. Random effects and spline coefficients are
        each as centred as their data warrant. Several `cores` pay only for runs of more than about
        ten seconds, and a script needs no main guard for them. PyMC's own sampler is several times
        slower than nutpie.

        References
        ----------
        Hoffman and Gelman (2014). The No-U-Turn sampler: adaptively setting path lengths in
        Hamiltonian Monte Carlo. Journal of Machine Learning Research.
        """
        self._before_sampling()
        options: dict[str, Any] = sampler_options | {
            "loo_by": loo_by,
            "log_prior": log_prior,
            "prior_draws": prior_draws,
            "discard_tuned_samples": discard_tuned_samples,
            "compute_convergence_checks": compute_convergence_checks,
        }
        if max_treedepth is not None:  # nutpie's own name for it, maxdepth, may be given instead
            options["max_treedepth"] = max_treedepth
        request = Request.taken_from(options)
        progressbar = bool(progressbar) and not options.pop("quiet", False)
        options = {"target_accept": target_accept, "nuts_sampler": nuts_sampler, **options}
        settings = Settings.of(
            whole_number("draws", draws), whole_number("tune", tune, 0), **options
        )
        run = {"chains": whole_number("chains", chains), "progressbar": progressbar}
        run["cores"] = 1 if cores is None else whole_number("cores", cores)
        with announcing_compilation():
            return self._sampler.nuts(settings, request, random_seed, **run)

    def sample_prior(self, draws: int = 500, random_seed: Seed = None) -> Prior:
        """Draw from the priors, and simulate the responses that they imply.

        Parameters
        ----------
        draws : int, default 500
            The number of draws.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same draws.

        Returns
        -------
        Prior
            It has the ``draws``, ``idata``, ``summary()`` and ``plot()`` of a `Posterior`.

        Notes
        -----
        The default prior of each linear predictor is normal on its orthonormalised columns, which
        is a g-prior. Coefficients that ``priors=`` leaves alone keep its margin. Those of a spline
        are normal with a standard deviation ``sd(s(x))``, which is half-normal and is sampled.

        With priors, ``fit()`` finds the mode of the coefficients' posterior with no Jacobian, and
        its ``llf`` is the log-likelihood there. A mode may lie at an end of a prior's range, or at
        a corner such as that of a Laplace (lasso) prior. It is then listed in ``fit.boundary``,
        and has no standard error. For a ``pm.Interpolated`` prior, ``fit()`` draws a smooth curve
        through your points. Any ``pm.Data`` in a prior keeps the value that it had when the model
        was built.

        A prior's arguments may be random, as in a hierarchical or a horseshoe prior, and priors
        that hold the same object share that variable. In ``idata`` it is named after the first
        parameter that uses it, as in ``prior(x)``, unless you set its ``name``. Such a posterior
        has no useful mode, so ``fit()`` refuses it.
        """
        return self._sampler.prior(whole_number("draws", draws), random_seed)
