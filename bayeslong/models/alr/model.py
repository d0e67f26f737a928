"""Autoregressive logistic regression: a transition model for a series of states."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing
from bayeslong._options import choose, flag, whole_number
from bayeslong._typing import Array, Frame
from bayeslong.core import estimation
from bayeslong.core.graph import Graph
from bayeslong.core.priors import Priors
from bayeslong.design.categories import TableByCategory
from bayeslong.design.grid import spacing_option
from bayeslong.design.table import Table
from bayeslong.engine.newton import Objective
from bayeslong.errors import OptionError
from bayeslong.families.categorical import Categorical
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.predictor import LinearPredictor
from bayeslong.models.alr import wording
from bayeslong.models.alr.discrepancies import transition_discrepancies
from bayeslong.models.alr.effects import QUADRATURE
from bayeslong.models.alr.fitted_visits import FittedVisits
from bayeslong.models.alr.graph import build_graph
from bayeslong.models.alr.likelihood import log_likelihood, starting_point
from bayeslong.models.alr.mean_function import TransitionMean
from bayeslong.models.alr.missed_visits import TableWithGaps
from bayeslong.models.alr.nesting import ALRNesting
from bayeslong.models.alr.predicted_visits import PredictedVisits, read_series
from bayeslong.models.alr.predictor import visit_logits
from bayeslong.models.alr.results import ALRFit
from bayeslong.models.alr.specification import TransitionModel
from bayeslong.models.alr.states import labels_option
from bayeslong.random_effects.model import EFFECTS
from bayeslong.random_effects.profile import MarginalProfile
from bayeslong.random_effects.variance_model import quadrature_option


class ALR(TransitionModel):
    """Autoregressive logistic regression of each visit's state on covariates and earlier states.

    With ``eta = x'beta + gamma_1[y(t-1)] + ... + gamma_D[y(t-D)]``, `logit` says what is linear:

    - "binary": ``logit P(event) = intercept + eta``.
    - "ordinal": ``logit P(y <= k) = cut_k - eta``.
    - "nominal": ``log P(y = k) / P(y = reference) = intercept_k + eta_k``.

    Parameters
    ----------
    formula : str
        The state and the covariates, such as ``"state ~ arm + s(age)"``. Covariates may change
        between visits, and are read at the visit that is moved to. Binary and ordinal logits also
        take ``offset(x)``, and ``(1 | subject)``, which adds a normal effect to `eta`.
    data : DataFrame
        A pandas or polars frame with one row for each visit, in any order. Series may differ in
        length, but may not repeat a visit.
    subject : str
        The column that identifies a subject.
    time : str
        The column of the visits' numbers, dates or ordered labels.
    spacing : float, duration or "rank", optional
        The time between visits. By default it is the step of the times' common grid. Irregular
        times need "rank", which counts each subject's rows.
    lags : int, default 1
        D, the number of earlier states. With 0, visits are independent.
    logit : {"binary", "ordinal", "nominal"}, default "binary"
        The kind of logits.
    absorbing : label or list, default ()
        The states that are never left. Entering one is modelled, and later rows are not.
    levels : list, optional
        The states in order. Ordinal logits need it for text that is not an ordered categorical.
    shared_slopes : bool, default False
        Whether the covariates have one set of coefficients for all tiers.
    first_visit : bool, optional
        Whether to model the first state too, by a tier with no lags and no absorbing outcomes. By
        default it is modelled only under Bonney's forms.
    history : {"lags", "sum", "split", "each"}, default "lags"
        The last three are the forms of Bonney (1987) for binary states, which have no tiers. They
        take the "sum" of 2y - 1 over all earlier visits, "split" counts of the earlier events and
        non-events, or 2y - 1 at "each" earlier visit.
    gaps : {"error", "sum"}, default "error"
        Whether to refuse a missed visit within a series, or to sum over the states that it could
        have had. A missed visit is a row with no state, or a step of the times that has no row.
    priors : "default" or dict, optional
        Without priors, ``fit`` is maximum likelihood. A dict holds PyMC distributions by term or
        part, and that of the effects' standard deviation under ``"sd"``.
    missing : {"drop", "raise"}, default "drop"
        What to do about rows with a missing value. Such a row is dropped if it begins or ends a
        series, with a warning if that loses an absorption. Within a series it makes a gap.

    Notes
    -----
    **Names and signs.** The likelihood is conditional on each subject's first state, and ``nobs``
    counts the transitions. Visits 2 to D have fewer than D states before them, so each is a tier
    with coefficients of its own, named like ``visit2~dose`` and ``cut~1|2[visit2]``. Plain names,
    such as ``dose`` and ``lag1[T.ill]``, belong to the last tier, which covers all later visits.
    Lags are dummies against the first state that does not absorb, which is also the nominal
    reference. A positive coefficient favours the event, the later states, or state k. Hansen (2012)
    models P(y = 0) and adds `eta` to the cutpoints, so those coefficients have the opposite sign.
    The formula cannot name the lags, so a covariate has the same effect after every state. A spline
    has a curve for each tier and each nominal logit.

    **Sparse tiers.** A column that is aliased within a tier, as time is at visit 2, is dropped
    there, and what would need it is not predicted. A state that a tier never sees has probability 0
    in that tier, whatever the priors. A transition that is never seen can send an estimate to
    infinity; the fit is then marked as not converged, and ``priors="default"`` keeps it finite.

    **Comparisons.** All numbers of lags describe the same transitions, so fewer lags are nested in
    more, as shared slopes are in separate ones. Fits that differ in `first_visit` do not compare.
    Ordinal logits are nested in nominal ones only if the nominal model is saturated, as with one
    lag and no covariates. Otherwise `bayeslong.anova` warns that its p-value is only a guide.

    **Missed visits.** ``gaps="sum"`` assumes that whether a visit is missed depends only on what
    was seen. A series runs from its first seen state to its last. A subject who is found absorbed
    after a gap may have been absorbed during it. So if absorptions are always recorded on time, and
    only the living can miss a visit, the assumption fails and their risk is understated. The
    covariates are needed at each missed visit. The time, and covariates that never change within a
    subject, are filled in; dates in calendar months are spread evenly over the gap. If any other
    covariate changes, each missed visit needs a row that has them all.

    **Subject effects.** The effect is integrated out by adaptive quadrature, and its standard
    deviation is named like ``sd~subject|Intercept``. The coefficients then describe a single
    subject. The effect is taken to be independent of the first state, which is seldom true of a
    process that began before the study. To allow for that, put the first state in a column, and add
    that column to the formula (Wooldridge 2005). Effects cannot be combined with ``gaps="sum"``.

    **Priors.** The default priors are normal, with a standard deviation of 2.5 logits for each
    standardised column. Cutpoints have that prior at the mean of the other columns, and are kept in
    order. The effects' standard deviation is half-normal with the same scale. LOO leaves out whole
    subjects, with any effect integrated out. The predictive checks replicate each visit given the
    seen ones before it. In ``idata``, states that are text are numbered alphabetically.

    References
    ----------
    Bonney (1987). Logistic regression for dependent binary observations. Biometrics.

    Hansen (2012). Goodness-of-Fit Tests for Autoregressive Logistic Regression Models and
    Generalized Linear Mixed Models. PhD thesis, University of California, Riverside.

    Wooldridge (2005). Simple solutions to the initial conditions problem in dynamic, nonlinear
    panel data models with unobserved heterogeneity. Journal of Applied Econometrics.

    Examples
    --------
    >>> data = bl.datasets.load("koch")
    >>> fit = bl.ALR("y ~ trt", data, subject="subject", time="visit", logit="ordinal").fit()
    >>> round(fit.llf, 2)
    -192.49
    """

    fit_class = ALRFit
    nesting_class = ALRNesting
    mean_function_class = TransitionMean
    _predict_options = ("state", "effects")

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        subject: str,
        time: str,
        spacing: Any = None,
        lags: int = 1,
        logit: str = "binary",
        absorbing: Any = (),
        levels: Any = None,
        shared_slopes: bool = False,
        first_visit: bool | None = None,
        history: str = "lags",
        gaps: str = "error",
        priors: Any = None,
        missing: str = "drop",
    ) -> None:
        if isinstance(levels, set | frozenset):
            raise OptionError("levels is a set, which has no order. Give a list.")
        super().__init__(
            formula,
            data,
            priors=priors,
            missing=missing,
            subject=subject,
            time=time,
            spacing=spacing_option(spacing),
            lags=whole_number("lags", lags, 0),
            logit=logit,
            absorbing=labels_option("absorbing", () if absorbing is None else absorbing),
            levels=None if levels is None else labels_option("levels", levels),
            shared_slopes=flag("shared_slopes", shared_slopes),
            first_visit=None if first_visit is None else flag("first_visit", first_visit),
            history=history,
            gaps=gaps,
        )

    def _quadrature(self, points: int | None) -> dict[str, int]:
        """The options of a fit, which has none without effects."""
        if self.has_effects:
            return {"quadrature": QUADRATURE if points is None else quadrature_option(points)}
        if points is not None and quadrature_option(points) > 1:
            raise OptionError(
                f"quadrature={points} integrates out an effect for each subject, but the formula "
                f"has none. Add (1 | {self.subject}), or leave quadrature out."
            )
        return {}

    def fit(self, *, quadrature: int | None = None) -> ALRFit:
        """Estimate the parameters, or find their posterior mode if the model was given priors.

        Parameters
        ----------
        quadrature : int, optional
            With ``(1 | subject)`` in the formula, the number of points of adaptive Gauss-Hermite
            quadrature. The default is 15. One point is Laplace's approximation, which is biased
            for short series.

        Returns
        -------
        ALRFit
            The estimates, with their standard errors from the observed information.
        """
        return self._fitted(**self._quadrature(quadrature))

    def loglike(self, params: Any, *, quadrature: int | None = None) -> float:
        """Evaluate the log-likelihood, with any unseen states and effects summed out.

        Parameters
        ----------
        params : dict, Series or array
            A value for every parameter, by name or in the order of ``fit.params``.
        quadrature : int, optional
            As in `fit`.

        Returns
        -------
        float
            The log-likelihood, which is minus infinity if the cutpoints are out of order.
        """
        point = np.linalg.solve(self.transform, self._checked_parameters(params).finite)
        value = self.objective(**self._quadrature(quadrature))(point).value
        return -np.inf if np.isnan(value) else value

    def objective(self, quadrature: int = QUADRATURE) -> Objective:
        return self.effects.marginal(quadrature) if self.has_effects else log_likelihood(self)

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        point = starting_point(self)  # which refuses new responses that lack a state
        if self.has_effects:
            fitter = self.effects.fitter(priors, point, start)
            estimate = fitter.estimate(quadrature=options.get("quadrature", QUADRATURE))[0]
        else:
            point = point if start is None else self.layout.working(start.finite)
            estimate = estimation.solve(self.layout, self.objective(), point, priors).estimate()
        if not estimate.converged and (unseen := wording.unseen_transitions(self)):
            reason = f"{estimate.reason} (these transitions are never observed: {listing(unseen)})"
            return replace(estimate, reason=reason)
        return estimate

    def profile_limits(self, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
        if not self.has_effects:
            return super().profile_limits(estimate, name, cutoff)
        fitter = self.effects.fitter(self.fit_priors, starting_point(self), estimate)
        fitter.keep_smoothness(estimate)
        profile = MarginalProfile(fitter, self.effects.marginal(**estimate.options))
        if name in self.components.names:
            return profile.sd_limits(self.transform[-1], estimate.values[-1], cutoff)
        se = float(np.linalg.norm(estimate.root[estimate.names.index(name)]))
        return profile.coefficient_limits(profile.row_of(name), se, cutoff)

    def new_rows(self, new: Frame | None, **options: Any) -> tuple[Table, PredictedVisits]:
        self._check_options(options)
        if options.get("interval") == "prediction" and len(self.state_space) > 2:
            raise OptionError(
                "The probabilities of the states are the prediction of a new response. Use "
                "interval='confidence' for their uncertainty, or simulate()."
            )
        effects = choose("effects", options.get("effects", "predicted"), EFFECTS)
        if new is None:
            table, rows = self.rows.table, PredictedVisits.fitted(self.rows, effects)
        else:
            series = read_series(self, new)
            table, rows = series.table, PredictedVisits.of(self, series, effects)
        if options.get("interval") == "prediction" and options.get("state") is not None:
            raise OptionError("interval='prediction' is for the event, so it takes no state=.")
        if self.logit != "binary" and options.get("state") is None:
            table = TableByCategory.of(table, self.state_space.index)
        return table, rows

    def distribution(self, estimate: Estimate, rows: FittedVisits | PredictedVisits) -> Categorical:
        """The distribution of each visit's state, by its code, given the observed visits before."""
        return Categorical(rows.probabilities(estimate.finite))

    def linear_predictor(
        self, estimate: Estimate, rows: FittedVisits | PredictedVisits, part: str = "mean"
    ) -> LinearPredictor:
        """The logits of each visit given the visits before it, with their cutpoints and offset.

        A binary model has the one logit of the event. Otherwise there is a column for each
        logit P(y <= k), or for each state but the reference. A logit is infinite where a state
        is impossible or certain, and NaN where there is no prediction.
        """
        choose("part", part, ("mean",))
        visits = PredictedVisits.fitted(rows) if isinstance(rows, FittedVisits) else rows
        logits = visit_logits(visits, estimate.finite)
        if self.logit == "binary":
            return LinearPredictor(logits.value[:, 0], logits.jacobian[:, 0])
        return logits

    def predict_rows(self, estimate: Estimate, rows: Any, **options: Any) -> Array:
        probabilities, state = self.distribution(estimate, rows).probabilities, options.get("state")
        if state is not None:
            return probabilities[:, self.state_space.code(state)]
        return probabilities[:, 1] if self.logit == "binary" else probabilities

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        return 0.0, 1.0

    def draw_responses(self, estimate: Estimate, rows: Any, rng: np.random.Generator) -> Array:
        """Whole new series for the fitted table, or each predicted visit's state given its past."""
        if isinstance(rows, FittedVisits):
            return rows.simulate(estimate.finite, rng).astype(float)
        return self.distribution(estimate, rows).draw(rng)

    def simulated_frame(self, estimate: Estimate, rng: np.random.Generator) -> pd.DataFrame:
        """The fitted table with new states, for a simulation study."""
        name, frame = self.state_space.name, self.table.frame
        if name not in frame:
            raise OptionError(f"Put {name!r} in a column of its own to simulate from this fit.")
        codes = self.rows.simulate(estimate.finite, rng)
        frame = frame.assign(**{name: self.state_space.labelled(codes, self.logit != "nominal")})
        if isinstance(self.table, TableWithGaps):
            return pd.concat([frame, self.table.missed.frame.drop(columns=name)], ignore_index=True)
        return frame

    def _build(self, graph: Graph) -> None:
        build_graph(self, graph)

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        return transition_discrepancies(self)
