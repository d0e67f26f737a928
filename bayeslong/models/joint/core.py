"""The joint model's predictors, likelihood and graph."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._checks import choose, plural, warn
from bayeslong._typing import Array, Tensor
from bayeslong.core import estimation
from bayeslong.core.graph import Graph
from bayeslong.core.model import Model
from bayeslong.core.priors import Priors
from bayeslong.design.columns import Role
from bayeslong.design.formula import parse_formula
from bayeslong.design.matrix import Design
from bayeslong.design.panel import panel_columns, subjects_fact
from bayeslong.design.response import Response
from bayeslong.design.table import Table, merge_roles
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.newton import Evaluation, Objective, maximize
from bayeslong.errors import DataError, DataWarning, EstimationError, OptionError
from bayeslong.families.likelihood import likelihood
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.sandwich import Sandwich, cluster_totals
from bayeslong.models.joint import covariance
from bayeslong.models.joint.density import linked_score, log_density
from bayeslong.models.joint.visits import PARTS, Visits, pair_columns
from bayeslong.results.diagnosis import lag_correlations

_STRUCTURES = {
    "hpc": "hyperspherical angles",
    "mcd": "modified Cholesky",
    "acd": "alternative Cholesky",
}


class JointCore(Model):
    """`JointModel` without its public constructor and ``fit``, so that its fit can refer to it."""

    def _configure(self) -> None:
        options, scope = self.options, self.scope
        self.structure = choose("structure", options["structure"], _STRUCTURES)
        link = "identity" if options["link"] is None else options["link"]
        self.gaussian = likelihood("gaussian", choose("link", link, ("identity", "log")))
        self.subject, self.time = panel_columns(options["subject"], options["time"])
        scope.columns = [*dict.fromkeys([*scope.columns, "lag"])]
        mean = parse_formula(self.formula, response=True)
        self.response = Response(str(mean.response), scope)
        self.designs["mean"] = Design(mean, scope)
        for name in PARTS[1:]:
            self.designs[name] = Design(parse_formula(options[name], option=name), scope)
        angles = self.designs["correlation"]
        if self.structure == "hpc" and not (len(angles.formula.plain) or angles.smooths):
            raise OptionError(
                f"correlation={options['correlation']!r} has no terms, and an angle of zero is a "
                "correlation of one. For independent visits, add structure='mcd'."
            )

    def column_roles(self) -> dict[str, Role]:
        mean, variance, pairs = (self.designs[name].roles() for name in PARTS)
        pairs.pop("lag", None)
        own: dict[str, Role] = {self.subject: "label", self.time: "time"}
        return merge_roles(self.response.roles(), mean, variance, pairs, own)

    def needed_columns(self, **options: Any) -> list[str]:
        names = list(self.designs["mean"].roles())
        if options.get("interval") in ("prediction", "forecast"):
            names += self.designs["variance"].roles()
            # Only under hpc is a visit's variance free of the visits before it.
            if self.structure != "hpc" or options["interval"] == "forecast":
                names += [self.subject, self.time, *pair_columns(self.designs["correlation"])]
        return list(dict.fromkeys(names))

    def _note_ties(self) -> None:
        panel = self.rows.panel
        if len(panel.ties):
            note = (
                f"Tied times: {plural(len(panel.ties), 'row')} with the same {self.time!r} as "
                "another of their subject. They stay in the order given, on which the fit depends."
            )
            self.learned["notes"] = [note]
            first = f"The first is in {panel.subject_of(panel.ties[0])}."
            warn(f"{note} {first} Average such rows or give them distinct times.", DataWarning)

    def _learn(self, table: Table) -> None:
        y, panel, link = self.y, self.rows.panel, self.gaussian.link
        if panel.sizes.max() == 1:
            raise DataError(
                f"Every value of {self.subject!r} occurs once, so there is no correlation to "
                "model. Check that it names the subjects, or use a GLM with a dispersion formula."
            )
        self.response.require_varied(y)
        self.response.require_mean(y.mean(), link.name)
        self._note_ties()
        self.learned["visits"] = [len(panel.sizes), int(panel.sizes.min()), int(panel.sizes.max())]
        settings: tuple[tuple[Table, Any, float], ...] = (
            (
                table,
                link.apply(np.asarray(y.mean())),
                2.5 * y.std() if link.name == "identity" else 2.5,
            ),
            (table, np.log(y.var()), 2.5),
            (self.rows.pair_table, np.pi / 2 * (self.structure == "hpc"), 1.0),
        )
        for name, (rows, level, scale) in zip(PARTS, settings, strict=True):
            self._learn_part(name, rows, level - self.designs[name].offset(rows), scale)

    @property
    def title(self) -> str:
        return f"Joint mean-variance-correlation model: {_STRUCTURES[self.structure]}"

    def facts(self) -> dict[str, str]:
        facts = super().facts()
        link = " (log link)" if self.gaussian.link.name == "log" else ""
        return {
            "Mean": facts["Formula"] + link,
            "Log-variance": self.options["variance"],
            "Angle" if self.structure == "hpc" else "Dependence": self.options["correlation"],
            "Rows": facts["Rows"],
            "Subjects": subjects_fact(*self.learned["visits"]),
        }

    def rows_of(self, table: Table) -> Visits:
        return Visits(self, table)

    def predictors(self, point: Array) -> list[Array]:
        pieces = zip(self.rows.working, self.layout.split(point).values(), strict=True)
        return [matrix @ coefficients + offset for (matrix, offset), coefficients in pieces]

    def objective(self) -> Objective:
        panel, (x, z, w) = self.rows.panel, (matrix for matrix, _ in self.rows.working)
        y, score = self.y[panel.order], linked_score(self.structure, self.gaussian.link.name)
        runs = list(panel.runs())

        def evaluate(point: Array) -> Evaluation:
            eta, log_variance, phi = self.predictors(point)
            value, gradient = 0.0, np.zeros(len(point))
            for rows, pairs, starts in runs:
                part, *slopes = score(y[rows], eta[rows], log_variance[rows], phi[pairs], starts)
                value += float(part)
                with np.errstate(all="ignore"):
                    gradient += np.concatenate(
                        [slopes[0] @ x[rows], slopes[1] @ z[rows], slopes[2] @ w[pairs]]
                    )

            def information() -> Array:
                (rate,) = self.gaussian.inverse_link.derivatives([("mean",)], mean=eta)
                return covariance.expected_information(
                    self.structure, panel, log_variance, phi, x * rate[:, None], z, w
                )

            return Evaluation(value, gradient, information)

        return evaluate

    def _solver(self) -> estimation.Solver:
        """Fisher scoring, finished by BFGS. Steps are kept short, not to leap over sin(phi) = 0."""
        (_, _), (z, _), (w, _) = self.rows.working

        def reach(step: Array) -> float:
            _, variance, angle = self.layout.split(step).values()
            return max(np.abs(z @ variance).max() / 3.0, np.abs(w @ angle).max() / 0.4)

        return partial(maximize, secant_below=len(z) / 50, reach=reach, max_iterations=500)

    def _start(self) -> Array:
        """Independence, and a constant variance about the least-squares mean."""
        point = self.layout.centre.copy()
        (x, offset), (z, shift), _ = self.rows.working
        parts, slices = self.layout.parts, self.layout.slices
        if self.gaussian.link.name == "identity":
            y, free = self.y[self.rows.panel.order] - offset, parts["mean"].free
            point[free] = (y @ x)[free] / len(y)
            variance = np.mean((y - x @ point[slices["mean"]]) ** 2)
            if variance <= 1e-20 * np.mean(y**2):
                raise EstimationError(
                    f"The mean formula fits {self.response_label!r} exactly, so its variance has "
                    "no estimate. Remove terms, or any that is computed from the response."
                )
            free = parts["variance"].free
            level = np.broadcast_to(np.log(variance) - shift, len(y))
            point[slices["variance"]][free] = (level @ z)[free] / len(y)
        return point

    def _subject_scores(self, point: Array) -> Array:
        panel = self.rows.panel
        score = linked_score(self.structure, self.gaussian.link.name)
        _, *slopes = score(self.y[panel.order], *self.predictors(point), panel.starts)
        x, z, w = (m * g[:, None] for (m, _), g in zip(self.rows.working, slopes, strict=True))
        by_subject = cluster_totals(w, panel.codes[panel.pairs[0]], len(panel.sizes))
        return np.hstack([panel.totals(x), panel.totals(z), by_subject])

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        layout = self.layout
        point = self._start() if start is None else layout.working(start.finite)
        solution = estimation.solve(layout, self.objective(), point, priors, self._solver())
        fields: dict[str, Any] = {"errors": "expected information", "notes": []}
        curvature = solution.smoothed.optimum.curvature
        if options.get("cov_type") == "robust" and (root := inverse_root(curvature)) is not None:
            scores = self._subject_scores(solution.point)
            if len(scores) <= solution.estimate().df:
                raise EstimationError(
                    f"Robust errors need more subjects ({len(scores)}) than parameters "
                    f"({len(root)}). Use cov_type='model', or fewer terms."
                )
            sandwich = Sandwich(root, scores, solution.smoothed.diagonal)
            fields |= {"errors": "robust, by subject"}
            fields["root"] = layout.transform @ sandwich.root()
        phi = self.predictors(solution.point)[2]
        if self.structure == "hpc" and (outside := (phi <= 0) | (phi >= np.pi)).any():
            fields["notes"].append(
                f"{plural(int(outside.sum()), 'fitted angle')} outside (0, pi): the correlation "
                "formula may be too flexible at rare lags, and this may be only a local maximum."
            )
        if not solution.smoothed.optimum.converged or layout.undetermined(curvature):
            fields["converged"] = False
            fields["reason"] = (
                f"{solution.smoothed.optimum.reason}; a variance may be heading for zero or a "
                "correlation for one, so simplify those formulas or pass priors='default'"
            )
        return solution.estimate(**fields)

    def profile_limits(self, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
        solver = partial(maximize, secant_below=np.inf, max_iterations=500)
        objective, priors = self.objective(), self.fit_priors
        return estimation.profile(self.layout, objective, estimate, name, cutoff, priors, solver)

    def predict_rows(self, estimate: Estimate, rows: Visits, **options: Any) -> Array:
        eta = rows.predictor("mean", self.layout.split(estimate.values))
        return self.gaussian.inverse_link(mean=eta)

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        return 0.0 if self.gaussian.link.name == "log" else -np.inf, np.inf

    def spread(self, estimate: Estimate, rows: Visits) -> tuple[Any, ...]:
        """The leading arguments of the functions in `covariance`."""
        return self.structure, *rows.spread(self.layout.split(estimate.values))

    def draw_responses(self, estimate: Estimate, rows: Visits, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal(len(rows.table))
        structure, panel, log_variance, phi = self.spread(estimate, rows)
        residuals = covariance.colour(structure, panel, log_variance, phi, noise)
        return self.predict_rows(estimate, rows) + panel.unsort(residuals)

    def _build(self, graph: Graph) -> None:
        panel, structure, link = self.rows.panel, self.structure, self.gaussian.link
        back = np.argsort(panel.order)

        def logp(y: Tensor, eta: Tensor, log_variance: Tensor, phi: Tensor) -> Tensor:
            residual = y[panel.order] - link.mean(eta)
            return log_density(structure, residual, log_variance, phi, panel.starts)[back]

        def random(*predictors: Array, rng: np.random.Generator, size: Any = None) -> Array:
            eta, log_variance, phi = predictors
            noise = covariance.colour(
                structure, panel, log_variance, phi, rng.normal(size=len(eta))
            )
            return (self.gaussian.inverse_link(mean=eta) + noise)[back]

        predictors = [
            pt.dot(matrix, graph.coefficients(name)) + offset
            for name, (matrix, offset) in zip(PARTS, self.rows.working, strict=True)
        ]
        signature = "(n),(n),(p)->(n)"
        rows = graph.observe(
            self.modelled_responses(), logp, predictors, signature=signature, random=random
        )
        totals = pt.inc_subtensor(pt.zeros(len(panel.sizes))[panel.codes[back]], rows)
        graph.units[self.subject] = panel.subjects, totals

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        return super().discrepancies() | lag_correlations(self.rows.panel)
