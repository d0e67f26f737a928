"""The joint mean-variance-correlation model."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import plural, warn
from bayeslong._options import choose
from bayeslong._typing import Array, Frame
from bayeslong.core import estimation
from bayeslong.core.graph import Graph
from bayeslong.core.priors import Priors
from bayeslong.covariance.factors import SubjectCovariances
from bayeslong.covariance.model import RepeatedMeasuresModel
from bayeslong.design.columns import Role
from bayeslong.design.formula import parse_formula
from bayeslong.design.frames import wide_hint
from bayeslong.design.matrix import Design
from bayeslong.design.panel import panel_columns, subjects_fact
from bayeslong.design.response import Response
from bayeslong.design.table import Table, merge_roles
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.newton import Objective, maximize
from bayeslong.errors import DataError, DataWarning, EstimationError, OptionError
from bayeslong.families.likelihood import likelihood
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.predictor import LinearPredictor
from bayeslong.inference.sandwich import Sandwich
from bayeslong.inference.wald import z_test_advice
from bayeslong.models.joint.curves import curve_draws
from bayeslong.models.joint.degrees_of_freedom import with_satterthwaite
from bayeslong.models.joint.graph import build_graph
from bayeslong.models.joint.likelihood import MAX_ITERATIONS, JointLikelihood
from bayeslong.models.joint.nesting import JointNesting
from bayeslong.models.joint.results import JointFit
from bayeslong.models.joint.visits import PARTS, Visits, pair_columns

_STRUCTURES = {
    "hpc": "hyperspherical angles",
    "mcd": "modified Cholesky",
    "acd": "alternative Cholesky",
}


class JointModel(RepeatedMeasuresModel):
    """Normal repeated measurements, with a formula each for the mean, variance and correlation.

    A subject's visits, sorted by time, are N(mu, L L'). Each visit has a sigma, and each pair of
    visits has a value phi. Every value of the parameters gives a valid covariance matrix. The
    visits may be irregular and unbalanced, and some subjects may be seen only once.

    Parameters
    ----------
    formula : str
        The response and the terms of the mean, such as ``"y ~ s(time) + dose"``.
    data : pandas.DataFrame or polars.DataFrame
        A row for each visit, in any order.
    subject : str
        The column that identifies a subject.
    time : str
        The column of visits, which holds numbers, dates or ordered labels.
    variance : str, default "~ 1"
        The terms of log(sigma^2), whose coefficients are named ``variance~term``.
    correlation : str, default "~ lag"
        The terms of phi, named ``correlation~term``. They may use ``lag``, which is the time
        between the two visits, and covariates that are constant within a subject.
    structure : {"hpc", "mcd", "acd"}, default "hpc"
        How L is made from D = diag(sigma) and the lower triangular matrix Phi.

        - "hpc": L = D T, where row j of T is the unit vector with angles phi_jk (Zhang, Leng and
          Tang 2015). sigma^2 is the variance. An angle of pi/2 means no dependence, and a smaller
          one means a positive correlation.
        - "mcd": L = (I - Phi)^-1 D (Pourahmadi 1999). phi_jk is an autoregressive coefficient, and
          sigma^2 is the innovation variance.
        - "acd": L = D (I + Phi) (Chen and Dunson 2003). phi_jk is a moving-average coefficient, and
          sigma is a scale.
    link : {"identity", "log"}, default "identity"
        The link of the mean.
    priors : "default" or dict, optional
        PyMC distributions by term or part. Without priors, `fit` is maximum likelihood.
    missing : {"drop", "raise"}, default "drop"
        What to do about a row with a missing value.

    See Also
    --------
    MMRM : A covariance matrix for planned visits, with REML and small-sample tests.

    Notes
    -----
    **The model depends on the schedule.** Under all three structures, leaving a visit out changes
    the correlation of the others. Tied times stay in the order given, and the fit depends on that
    order, so they give a warning.

    **Splines.** ``s(x)`` may stand in any of the three formulas. Its smoothness is estimated by
    Laplace marginal likelihood, and ``aic`` and ``bic`` count its effective degrees of freedom.
    Columns that a spline already spans, such as ``time`` beside ``s(time)``, are dropped, and the
    summary says so. The models of Mamun (2019) are written as follows.

    - Model 1 is ``y ~ poly(time, 3)``, with ``variance="~ time"``.
    - Model 2 is ``y ~ x + s(time, penalty=0)``, with the same variance.
    - Model 3 has the mean of model 2, with ``variance="~ z + s(time, penalty=0)"``.
    - Varying coefficients are ``y ~ s(time) + s(time, by=x) + w``, and likewise in the variance.
    - A ridge penalty on the B-splines is ``y ~ 0 + s(time, penalty=0.01, penalize='ridge')``. It
      pulls the curve towards zero, so unlike the default it depends on the response's origin.

    **R's jmcm.** ``jmcm(y | id | t ~ 1 | 1, triple = c(p, d, q))`` is ``"y ~ poly(t, p)"``, with
    ``variance="~ poly(t, d)"`` and ``correlation="~ poly(lag, q)"``. Add ``raw=True`` to ``poly``
    for jmcm's coefficients. Our ``llf`` keeps the constant -(N/2) log(2 pi), which jmcm leaves out.

    Time grows in proportion to the subjects, and with the cube of one subject's visits.

    References
    ----------
    Chen, Z. and Dunson, D. B. (2003). Random effects selection in linear mixed models. Biometrics
    59, 762-769.

    Mamun, M. A. A. (2019). Analysis of Longitudinal Data and Model Selection. PhD thesis,
    University of Windsor.

    Pourahmadi, M. (1999). Joint mean-covariance models with applications to longitudinal data:
    unconstrained parameterisation. Biometrika 86, 677-690.

    Zhang, W., Leng, C. and Tang, C. Y. (2015). A joint modelling approach for longitudinal studies.
    Journal of the Royal Statistical Society B 77, 219-238.

    Examples
    --------
    After HIV infection, the CD4 percentage falls with time and its variance grows.

    >>> data = bl.datasets.load("macs_cd4pct").drop_duplicates(["id", "time"])
    >>> model = bl.JointModel("cd4pct ~ time", data, subject="id", time="time", variance="~ time")
    >>> print(model.fit().params[["time", "variance~time"]].round(2).to_dict())
    {'time': -2.91, 'variance~time': 0.19}
    """

    fit_class = JointFit
    nesting_class = JointNesting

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

    def fit(self, *, cov_type: str = "model", df: str | None = None) -> JointFit:
        """Find the maximum-likelihood estimate, or the posterior mode if the model has priors.

        Parameters
        ----------
        cov_type : {"model", "robust"}, default "model"
            "model" uses the expected information. "robust" is the sandwich by subject, which stays
            valid for the mean if the covariance is wrong.
        df : {"satterthwaite"}, optional
            By default the tests are z tests, which reject too often with few subjects.
            "satterthwaite" gives each test and interval of the mean its own degrees of freedom, and
            needs ``cov_type="model"``. The variances are still those of maximum likelihood, which
            are too small in a small sample; an `MMRM` corrects that too.

        Returns
        -------
        JointFit
            The estimates, with their errors, tests, curves and forecasts.

        Notes
        -----
        The search starts at independence. Angles belong between 0 and pi, and the summary notes any
        fitted angle outside that range. If the likelihood grows without bound, the fit is marked as
        not converged.
        """
        choose("cov_type", cov_type, ("model", "robust"))
        if df is None:
            return self._fitted(cov_type=cov_type)
        if isinstance(df, str) and df.startswith("kenward_roger"):
            raise OptionError(
                f"df={df!r} needs REML, which a JointModel does not have. Use df='satterthwaite', "
                "or an MMRM."
            )
        if choose("df", df, ("satterthwaite",)) and cov_type != "model":
            raise OptionError(
                "df='satterthwaite' is for cov_type='model'. For robust errors in a small sample, "
                "use an MMRM or a GEE with fit(cov_type='cr2')."
            )
        return self._fitted(cov_type=cov_type, df=df)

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
                + wide_hint(self.scope.columns)
            )
        self.response.require_varied(y)
        self.response.require_mean(y.mean(), link.name)
        self._note_ties()
        self.learned["visits"] = [len(panel.sizes), int(panel.sizes.min()), int(panel.sizes.max())]
        # Each part's rows, and the centre and scale of its default prior.
        defaults: tuple[tuple[Table, Any, float], ...] = (
            (
                table,
                link.apply(np.asarray(y.mean())),
                2.5 * y.std() if link.name == "identity" else 2.5,
            ),
            (table, np.log(y.var()), 2.5),
            (self.rows.pair_table, np.pi / 2 * (self.structure == "hpc"), 1.0),
        )
        for name, (rows, level, scale) in zip(PARTS, defaults, strict=True):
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

    def _likelihood(self) -> JointLikelihood:
        y = self.y[self.rows.panel.order]
        return JointLikelihood(self.structure, self.gaussian, self.layout, self.rows, y)

    def objective(self) -> Objective:
        return self._likelihood().objective()

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        layout, joint = self.layout, self._likelihood()
        point = joint.start(self.response_label) if start is None else layout.working(start.finite)
        solution = estimation.solve(layout, joint.objective(), point, priors, joint.solver())
        fields: dict[str, Any] = {"errors": "expected information", "notes": []}
        curvature = solution.smoothed.optimum.curvature
        if options.get("cov_type") == "robust" and (root := inverse_root(curvature)) is not None:
            scores = joint.subject_scores(solution.point)
            if len(scores) <= solution.estimate().df:
                raise EstimationError(
                    f"Robust errors need more subjects ({len(scores)}) than parameters "
                    f"({len(root)}). Use cov_type='model', or fewer terms."
                )
            sandwich = Sandwich(root, scores, solution.smoothed.diagonal)
            fields |= {"errors": "robust, by subject", "root": layout.transform @ sandwich.root()}
        phi = joint.predictors(solution.point)[2]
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
        estimate = solution.estimate(**fields)
        return with_satterthwaite(joint, solution, estimate) if options.get("df") else estimate

    def small_sample_advice(self, estimate: Estimate) -> list[str]:
        """It goes by the subjects alone, who are all that informs a contrast between them."""
        if estimate.df_method is not None or self.user_priors is not None:
            return []
        robust = estimate.options.get("cov_type") == "robust"
        remedy = "a GEE with fit(cov_type='cr2')" if robust else "fit(df='satterthwaite')"
        return z_test_advice(self.learned["visits"][0] - 2, remedy)

    def profile_limits(self, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
        solver = partial(maximize, secant_below=np.inf, max_iterations=MAX_ITERATIONS)
        objective, priors = self.objective(), self.fit_priors
        return estimation.profile(self.layout, objective, estimate, name, cutoff, priors, solver)

    def predict_rows(self, estimate: Estimate, rows: Visits, **options: Any) -> Array:
        eta = rows.predictor("mean", self.layout.split(estimate.values))
        return self.gaussian.inverse_link(mean=eta)

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        return 0.0 if self.gaussian.link.name == "log" else -np.inf, np.inf

    def linear_predictor(
        self, estimate: Estimate, rows: Visits, part: str = "mean"
    ) -> LinearPredictor:
        """One part's predictor. That of "correlation" is phi, for each of ``rows.pair_table``."""
        (matrix, offset), where = rows.part(part), self.layout.slices[part]
        jacobian = np.zeros((len(matrix), len(estimate.names)))
        jacobian[:, where] = matrix
        return LinearPredictor(matrix @ estimate.finite[where] + offset, jacobian)

    def covariances(self, estimate: Estimate, rows: Visits) -> SubjectCovariances:
        return rows.covariances(self.layout.split(estimate.values))

    def _build(self, graph: Graph) -> None:
        build_graph(self, graph)

    def curve_draws(self, template: Estimate, params: Array) -> dict[str, tuple[pd.Index, Array]]:
        if self.stored_table is None:
            return super().curve_draws(template, params)
        titles = ("Mean", "Variance", "Angle" if self.structure == "hpc" else "Dependence")
        return {x: curve_draws(self, part, params) for x, part in zip(titles, PARTS, strict=True)}
