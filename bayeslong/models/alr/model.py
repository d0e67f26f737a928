"""Autoregressive logistic regression: a transition model for a series of states."""

from typing import Any

import numpy as np

from bayeslong._checks import flag, plural, warn, whole_number
from bayeslong._typing import Frame
from bayeslong.design.grid import spacing_option
from bayeslong.design.panel import Panel
from bayeslong.errors import DataError, DataWarning, OptionError
from bayeslong.models.alr import wording
from bayeslong.models.alr.core import ALRCore
from bayeslong.models.alr.results import ALRFit
from bayeslong.models.alr.series import count_before
from bayeslong.models.alr.states import labels_option


class ALR(ALRCore):
    """Each visit's state regressed on covariates and on the states before it (Hansen 2012).

    With eta = x'beta + gamma_1[y(t-1)] + ... + gamma_D[y(t-D)], `logit` says what is linear:

    - "binary": logit P(event) = intercept + eta.
    - "ordinal": logit P(y <= k) = cut_k - eta.
    - "nominal": log P(y = k) / P(y = reference) = intercept_k + eta_k.

    The likelihood is conditional on each subject's first state. Visits 2 to D have fewer than D
    states before them, so each is a tier with coefficients of its own, named like
    ``visit2~dose``. Those of all later visits have plain names: ``dose``, ``lag1[T.ill]``. Lags
    are dummies against the first state that does not absorb, which is also the nominal reference.

    Parameters
    ----------
    formula
        The state and the covariates, fixed or time-varying, such as ``"state ~ arm + s(age)"``.
    data
        A pandas or polars frame with one row for each visit, in any order. Series may differ in
        length, but may not skip or repeat a visit.
    subject, time
        The columns that identify a subject, and hold numbers, dates or durations.
    spacing
        The time between visits; by default the step of the times' common grid. Irregular times
        need "rank", which counts each subject's visits.
    lags
        D, the number of earlier states. With 0, visits are independent.
    logit
        "binary", "ordinal" or "nominal".
    absorbing
        States that are never left. Rows after one are not modelled.
    levels
        The states in order. Ordinal logits need it for text that is not an ordered categorical.
    shared_slopes
        Whether the covariates have one set of coefficients for all tiers.
    first_visit
        Whether to model the first state too, by a tier with no lags. By default it is modelled
        only under Bonney's forms.
    history
        "lags", or one of the forms of Bonney (1987) for binary states, which have no tiers: "sum"
        of 2y - 1 over all earlier visits, "split" counts of earlier events and non-events, or
        2y - 1 at "each" earlier visit.
    priors
        None (``fit`` is maximum likelihood), "default", or PyMC distributions by term or part.
    missing
        "drop" rows with a missing value, or "raise" an error. Dropping may not open a gap.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("koch")
    >>> fit = bl.ALR("y ~ trt", data, subject="subject", time="visit", logit="ordinal").fit()
    >>> round(fit.llf, 2)
    -192.49
    """

    fit_class = ALRFit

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
        )
        if self.learned["missing"]:
            self._inspect_dropped(data)
        for note in wording.absences(self):
            warn(f"{note} Pool rare states, or use fewer tiers.", DataWarning)

    def _inspect_dropped(self, data: Frame) -> None:
        """Dropped rows must not hide a missed visit, as they can under ranks, or an absorption."""
        whole = self.schema.read(data, [self.subject, self.time])
        panel, table, series = (
            Panel.of(whole, self.subject, self.time),
            self.table,
            self._observed,
        )
        positions = whole.positions[panel.order]
        kept = np.isin(positions, table.positions)
        entries = table.positions[series.panel.order[self.state_space.absorbs[series.codes]]]
        before = count_before(panel, kept)
        after = panel.totals(kept.astype(int))[panel.codes] - before
        lost = ~kept & (before > 0) & (count_before(panel, np.isin(positions, entries)) == 0)
        if (inside := lost & (after > 0) & ~_tied(panel)).any():
            row = int(inside.argmax())
            raise DataError(
                f"A visit is missed: {whole.row(panel.order[row])} has a missing value, and "
                f"dropping it leaves a gap in the series of {panel.subject_of(row)}. A lag cannot "
                "cross a gap. Fill in the value, or keep only the visits before it."
            )
        known = self.schema.read(data, self.response.roles())
        absorbed = (
            self.response.expression.column(known).isin(self.state_space.absorbing).to_numpy()
        )
        if (ends := lost & np.isin(positions, known.positions[absorbed])).any():
            count = len(np.unique(panel.codes[ends]))
            note = (
                f"The absorption of {plural(count, 'subject')} was dropped for a missing "
                "covariate, so the risk of absorption is understated."
            )
            self.learned["notes"].append(note)
            warn(f"{note} Fill in the covariates of those rows.", DataWarning)

    def loglike(self, params: Any) -> float:
        """The log-likelihood at `params`, by name or in order; -inf if cutpoints are unordered."""
        value = super().loglike(params)
        return -np.inf if np.isnan(value) else value

    def fit(self) -> ALRFit:
        """The maximum-likelihood estimate, or the posterior mode if the model was given priors."""
        return self._fitted()


def _tied(panel: Panel) -> Any:
    """Whether a sorted row shares its time with another of its subject."""
    return np.isin(np.arange(len(panel.order)), np.r_[panel.ties, panel.ties - 1])
