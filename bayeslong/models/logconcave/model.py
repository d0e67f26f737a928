"""The generalised linear model with a log-concave random component.

The work is done on the standardised response. An estimate's extras hold the ``knots`` and the
``log_density`` there, in the response's units and with the covariates at their means; as
``follow``, the derivatives of that by the coefficients; and the ``root`` of its covariance given
them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from bayeslong._messages import listing, warn
from bayeslong._typing import Array, Frame
from bayeslong.core import estimation
from bayeslong.core.graph import Graph
from bayeslong.core.model import Model
from bayeslong.core.priors import Priors
from bayeslong.design.formula import parse_formula
from bayeslong.design.response import Response
from bayeslong.design.table import Table
from bayeslong.errors import DataWarning, EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.predictor import LinearPredictor
from bayeslong.models.logconcave import grid, ordering
from bayeslong.models.logconcave.distribution import TiltedDistribution
from bayeslong.models.logconcave.effects import average_effects, error_root
from bayeslong.models.logconcave.graph import build_graph
from bayeslong.models.logconcave.mean_function import TiltedMean
from bayeslong.models.logconcave.nesting import LogConcaveNesting
from bayeslong.models.logconcave.ordering import NoMaximum
from bayeslong.models.logconcave.profile import OUT_OF_REACH, ProfileLikelihood
from bayeslong.models.logconcave.results import LogConcaveFit
from bayeslong.models.logconcave.tilted import Baseline, Tilted
from bayeslong.models.logconcave.tilts import TiltDesign, TiltRows, is_indicator

#: A response with this many values or fewer, each repeated, is not continuous.
_FEW_VALUES = 10


class LogConcaveGLM(Model):
    """Regression on a continuous response whose density is only assumed log-concave (Chen 2010).

    The density of y given x is ``exp(phi(y) + y x'beta - A(x'beta))``, where phi is any concave
    function and A normalises. A coefficient tilts the density and is not a slope: the slope of the
    mean is ``beta Var[y | x]``. There is no intercept, since phi absorbs it. With ``y ~ 1`` the fit
    is the log-concave density estimate.

    Parameters
    ----------
    formula : str
        The response and the terms of the tilt. Factors are coded against a baseline level, even
        after ``0 +``. ``s(x)`` is a spline as in other models, and ``offset(x)`` is a known tilt.
    data : pandas.DataFrame or polars.DataFrame
        Independent rows.
    priors : "default" or dict, optional
        PyMC distributions of the coefficients, by term. With none, ``fit`` is maximum likelihood.
        ``fit`` always leaves phi free, and ``loglike(params)`` is the profile log-likelihood.
    missing : {"drop", "raise"}, default "drop"
        What to do about a row with a missing value.

    Notes
    -----
    The fitted phi is straight between knots, which are observed responses, and the density is zero
    outside the observed range. Predictions need the knots, so ``save(path, data=False)`` keeps
    them. A constant response is an error. A response with ten or fewer values that are much
    repeated gives a warning, since a `GLM` suits it better.

    Time and memory are linear in the rows, apart from sorting, and each step is cubic in the knots.
    There are usually a few dozen at most. When the covariates explain over about 99.9% of the
    variance there can be hundreds, and a fit is far slower. A step of NUTS costs rows times knots.

    ``sample()`` and ``laplace()`` fix a grid of knots. It holds those of the fit, more wherever a
    gap exceeds a tenth of the observed range, and one a quarter of that range beyond each end.
    Every knot has a positive kink, so every draw is concave. The support ignores natural bounds, so
    a positive response can get a little probability below zero. The draws of phi are in
    ``idata["posterior"]["log_density"]``. LOO leaves out rows, and is slightly optimistic because
    the grid comes from all of them. The default priors are these:

    - The coefficients are normal, scaled to a slope of 2.5 standard deviations over the
      least-squares error variance.
    - The average slope and curvature of phi are centred on the normal density that gives the
      response its observed mean and variance.
    - Each knot's share of the curvature is about log-normal with a log standard deviation of 1,
      and neighbours are correlated.
    - The kinks at the ends of the observed range are centred on leaving about one row beyond each.

    References
    ----------
    Chen (2010). Semiparametric Methods for the Generalized Linear Model. PhD thesis, Virginia
    Polytechnic Institute and State University.

    Examples
    --------
    >>> fit = bl.LogConcaveGLM("dist ~ speed", bl.datasets.load("cars")).fit()
    >>> round(fit.lr_test().statistic, 2)
    58.41
    """

    fit_class = LogConcaveFit
    nesting_class = LogConcaveNesting
    mean_function_class = TiltedMean

    def __init__(
        self, formula: str, data: Frame, *, priors: Any = None, missing: str = "drop"
    ) -> None:
        super().__init__(formula, data, priors=priors, missing=missing)

    def fit(self) -> LogConcaveFit:
        """Find the global maximum of the likelihood, or of that times the priors if there are any.

        Returns
        -------
        LogConcaveFit
            The fit, whose ``knots`` and ``log_density`` give phi at the covariates' means.

        Raises
        ------
        EstimationError
            If the covariates order the responses perfectly, as when the response is monotone in a
            covariate or the ranges of two groups do not overlap. There is then no maximum, but
            ``priors="default"`` gives a finite mode. Also if they very nearly do, or a few
            responses lie so far from the rest that the maximum is beyond double precision.
        """
        return self._fitted()

    def _configure(self) -> None:
        formula = parse_formula(self.formula, response=True)
        self.response = Response(str(formula.response), self.scope)
        self.designs["mean"] = TiltDesign(formula, self.scope)

    def _learn(self, table: Table) -> None:
        y, label, design = self.y, self.response_label, self.designs["mean"]
        self.response.require_varied(y)
        if (distinct := len(np.unique(y))) <= min(_FEW_VALUES, len(y) / 3):
            note = (
                f"{label!r} takes only {distinct} values, but this model gives it a continuous "
                "density, so its errors and tests may be far off. For counts or a binary response, "
                "use GLM."
            )
            self.learned["notes"] = [note]
            warn(note, DataWarning)
        self.learned["response"] = [float(y.mean()), float(y.std())]
        self._learn_part("mean", table, 0.0, 1.0, unit=y.std())
        self.learned["columns"] = self.matrices["mean"].mean(axis=0)
        self.learned["offset"] = float(np.mean(design.offset(table)))
        # A coefficient is a slope over the error variance, so its prior widens as that shrinks.
        slopes = (self.standard(y) @ self.working_matrix)[design.free] / len(y)
        left = (1 - slopes @ slopes) * len(y) / max(len(y) - len(slopes) - 1, 1)
        self.learned["priors"]["mean"][1] = float(2.5 / np.clip(left, 1e-4, 1.0))

    @property
    def title(self) -> str:
        return "Log-concave generalised linear model"

    @property
    def scale(self) -> float:
        """The standard deviation of the responses, by which they are standardised."""
        return self.learned["response"][1]

    def standard(self, y: Any) -> Any:
        return (y - self.learned["response"][0]) / self.scale

    def natural(self, standard: Array) -> Array:
        return self.learned["response"][0] + self.scale * standard

    def rows_of(self, table: Table) -> TiltRows:
        matrix = self.matrix("mean", table) - self.learned["columns"]
        offset = self.designs["mean"].offset(table) - self.learned["offset"]
        return TiltRows(self.scale * matrix, self.scale * offset)

    @cached_property
    def working_matrix(self) -> Array:
        return self.rows.matrix @ self.designs["mean"].transform

    def objective(self) -> ProfileLikelihood:
        """The profile log-likelihood: the density is re-estimated at every point."""
        return ProfileLikelihood(
            self.standard(self.y), self.scale, self.working_matrix, self.rows.offset
        )

    def _require_maximum(self) -> None:
        design, free = self.designs["mean"], self.designs["mean"].free
        if not ordering.orders(self.working_matrix[:, free], self.y):
            return
        terms = {name: np.intersect1d(where, free) for name, where in design.terms.items()}
        names = ordering.culprits(self.rows.matrix, self.y, terms)
        cause = listing(names) if len(names) == 1 else f"a combination of {listing(names)}"
        raise NoMaximum(
            f"The likelihood has no maximum, because {cause} orders the response "
            f"{self.response_label!r} perfectly, as when the response is monotone in a "
            "covariate or the ranges of two groups do not overlap. The coefficients grow without "
            "bound, so no finite estimate exists. Remove or pool those terms, or pass "
            "priors='default'."
        )

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        if priors is None:
            self._require_maximum()
        layout, profile = self.layout, self.objective()
        point = profile.normal_start(self.designs["mean"].free)
        point = point if start is None else layout.working(start.finite)
        solution = estimation.solve(layout, profile, point, priors)
        if (best := profile.best(solution.point)) is None:
            raise EstimationError(OUT_OF_REACH)
        shape = best.density.shape
        level = Tilted(shape.knots, shape.heights, np.zeros(1)).ends[0]
        values = np.sort(self.y)  # so that the knots are the responses to the last digit
        extras = {
            "knots": values[np.searchsorted(self.standard(values), shape.knots)],
            "log_density": level - np.log(self.scale),
            "follow": np.linalg.solve(layout.transform.T, best.heights_jacobian.T).T,
            "root": lapack.dtrtri(best.density.factor)[0],
            "objective": "a likelihood over all log-concave densities",
            "remedy": "Compare their posteriors, from sample() or laplace(), by LOO.",
        }
        extras["knots"][-1] = values[-1]
        estimate = solution.estimate(errors="information, with the knots held fixed", extras=extras)
        if not estimate.converged and priors is None and not layout.penalties:
            raise EstimationError(OUT_OF_REACH)  # the likelihood is concave, and has a maximum
        return estimate

    def _fitted(self, **options: Any) -> Any:
        """Add what a summary shows, and refits have no use for."""
        estimate = super()._fitted(**options).estimate
        extras = estimate.extras | {
            "effects": self.average_effects(estimate),
            "llf_null": self.loglike(np.zeros(len(estimate.names))),
        }
        return self.fit_class(self, replace(estimate, extras=extras))

    def average_effects(self, estimate: Estimate) -> Array:
        """A row for each column: its average effect on the mean, and the standard error of that."""
        matrix, terms = self.matrix("mean", self.table), self.designs["mean"].terms
        factors = [where for where in terms.values() if is_indicator(matrix[:, where])]
        effects = average_effects(self.baseline(estimate), estimate, self.rows, factors)
        return effects * self.scale**2

    def mean_errors(self, estimate: Estimate, rows: TiltRows) -> Array:
        """The standard error of each row's mean, which includes the error of the density."""
        nodes, tilted = self.baseline(estimate).at_nodes(rows.eta(estimate.values))
        slopes = nodes.spread(tilted.variance)[:, None] * rows.matrix
        root = error_root(estimate, slopes, nodes.spread(tilted.covariances))
        return self.scale * np.linalg.norm(root, axis=1)

    def baseline(self, estimate: Estimate) -> Baseline:
        return Baseline(self.standard(estimate.extras["knots"]), estimate.extras["log_density"])

    def linear_predictor(
        self, estimate: Estimate, rows: TiltRows, part: str = "mean"
    ) -> LinearPredictor:
        """The tilt, which is zero where the covariates and the offset are at their means."""
        return LinearPredictor(rows.eta(estimate.values) / self.scale, rows.matrix / self.scale)

    def tilted_by(self, estimate: Estimate, eta: Array) -> TiltedDistribution:
        """The distributions under these tilts of the standardised response."""
        location, support = self.learned["response"][0], estimate.extras["knots"][[0, -1]]
        return TiltedDistribution(self.baseline(estimate), eta, location, self.scale, support)

    def distribution(self, estimate: Estimate, rows: TiltRows) -> TiltedDistribution:
        return self.tilted_by(estimate, rows.eta(estimate.values))

    def predict_rows(self, estimate: Estimate, rows: TiltRows, **options: Any) -> Array:
        return self.distribution(estimate, rows).mean

    def draw_responses(self, estimate: Estimate, rows: TiltRows, rng: np.random.Generator) -> Array:
        return self.distribution(estimate, rows).draw(rng)

    def _pilot(self) -> Estimate:
        """The fit's coefficients, with a normal density on a grid that includes the fit's knots."""
        priors = self.fit_priors and self.priors.softened(self.priors.barrier)
        try:
            pilot = self.find_estimate(priors, None)
        except NoMaximum:
            pilot = super()._pilot()
        knots = grid.refined(pilot.extras["knots"])
        cliffs = grid.cliffs(self.baseline(pilot), self.rows.eta(pilot.values))
        if self.fit_priors is not None or not pilot.converged:
            pilot = super()._pilot()
        extras = {"knots": knots, "cliffs": cliffs, "smooths": pilot.extras["smooths"]}
        pilot = replace(pilot, extras=extras)
        extras["log_density"] = self.grid(pilot).start(self.rows.eta(pilot.values))
        return pilot

    def grid(self, pilot: Estimate) -> grid.KnotGrid:
        knots = self.standard(pilot.extras["knots"])
        return grid.KnotGrid(knots, pilot.extras["cliffs"], self.standard(self.y))

    def at_draw(self, estimate: Estimate, draw: Mapping[str, Array]) -> Estimate:
        return replace(estimate, extras=estimate.extras | {"log_density": draw["log_density"]})

    def _build(self, graph: Graph) -> None:
        build_graph(self, graph)

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        def kurtosis(y: Array) -> float:
            return float(np.mean((y - y.mean()) ** 4) / y.var() ** 2)

        def middle(y: Array) -> float:
            return float(np.ptp(np.quantile(y, [0.35, 0.65])) / y.std())

        return super().discrepancies() | {"kurtosis": kurtosis, "width of the middle 30%": middle}

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}\nIn sample() and laplace(), the log-density has a positive "
            "kink at each knot of a fixed grid, centred on a normal density"
        )
