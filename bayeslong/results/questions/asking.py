"""The calls that fits and posteriors share: `means`, `slopes` and `contrast`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, show
from bayeslong._options import choose
from bayeslong._typing import Array
from bayeslong.design.reference_grid import WEIGHTINGS, ReferenceGrid, require_covariate
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.mean_function import MeanFunction
from bayeslong.inference.uncertainty import DeltaMethod, Draws
from bayeslong.results.questions.averaging import Averager
from bayeslong.results.questions.combinations import parameter_contrasts
from bayeslong.results.questions.estimates import Description, Estimates, column_names
from bayeslong.results.questions.quantities import Quantities
from bayeslong.results.questions.wording import describe

Columns = str | Sequence[str] | None


def parameter_estimates(
    uncertainty: Any,
    names: list[str],
    hypotheses: Any,
    base: Description,
    adjust: str,
    alpha: float,
) -> Estimates:
    """Linear combinations of the parameters `names`; see `Questions.contrast`."""
    if adjust == "tukey":
        raise OptionError("adjust='tukey' suits only all pairs of means. Use adjust='mvt'.")
    labels, weights, null = parameter_contrasts(hypotheses, names)
    each = Quantities(uncertainty, uncertainty.parameters(), np.empty((len(names), 0)))
    quantities, notes = each.combined(weights), base.notes
    if not np.isfinite(quantities.terms).all():
        notes = [*notes, "A parameter on its boundary has no standard error, and so no test."]
    description = replace(base, title="Contrasts of the parameters", notes=notes)
    frame = pd.DataFrame({"contrast": labels})
    return Estimates(frame, [], quantities, description, alpha, null, adjust)


class Questions(ABC):
    """What can be asked of a result. It needs a model, and a way to find the uncertainty."""

    model: Any

    @abstractmethod
    def _uncertainty(self, mean: MeanFunction | None) -> DeltaMethod | Draws:
        """That of the parameters, and of whatever else the `mean` depends on."""

    @abstractmethod
    def _description(self) -> Description:
        """What every answer says about the result that it rests on."""

    def _averager(
        self, asked: Mapping[str, list[str]], at: Any, weights: str, scale: str
    ) -> Averager:
        mean = self.model.mean_function
        mean.require_meaning()
        choose("weights", weights, WEIGHTINGS)
        choose("scale", scale, ("response", "link"))
        if not isinstance(at := {} if at is None else at, Mapping):
            raise OptionError(f"at={show(at)} must give values by column, as in {{'x': [1, 2]}}.")
        for option, names in {**asked, "at": list(at)}.items():
            for name in names:
                require_covariate(option, name, mean.covariates)
        names = [name for group in asked.values() for name in group]
        if len(set(names)) < len(names):
            raise OptionError(f"A column is named twice among {listing(names)}. Name each once.")
        uncertainty = self._uncertainty(mean)
        grid = ReferenceGrid.of(
            names,
            at,
            weights,
            mean.covariates,
            self.model.schema,
            mean.fitted_rows,
            len(uncertainty.estimate.names),
        )
        return Averager(mean, uncertainty, grid, scale == "response", weights == "observed")

    def _estimates(
        self,
        averager: Averager,
        quantities: Quantities,
        by: list[str],
        description: Description,
        alpha: float,
    ) -> Estimates:
        mean, labels = averager.mean, self.model.schema.as_given(averager.grid.cells)
        if (outcomes := mean.categories if averager.on_response else mean.logits) is not None:
            name = self.model.response.label
            labels = labels.loc[labels.index.repeat(len(outcomes))].reset_index(drop=True)
            labels[name], by = outcomes * len(averager.grid.cells), [*by, name]
        for name, column in labels.items():
            if column.dtype.kind == "O":  # so that sorting and pivoting keep the levels' order
                levels = pd.Index(column.drop_duplicates().tolist())
                labels[name] = pd.Categorical(column.tolist(), levels)
        return Estimates(labels, by, quantities, description, alpha)

    def means(
        self,
        factors: Columns = None,
        by: Columns = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        scale: str = "response",
        alpha: float = 0.05,
    ) -> Estimates:
        """Estimated marginal means (Searle, Speed and Milliken 1980), with random effects at zero.

        For a categorical response they are the probabilities of its categories.

        Parameters
        ----------
        factors : str or list of str, optional
            The columns whose levels get a mean each; without any, there is one overall mean. A
            numeric column takes the values in `at`, or both its values if it has only two, or
            else its mean.
        by : str or list of str, optional
            Further such columns, within whose levels ``contrast`` compares the means.
        at : dict, optional
            Values for some columns, such as ``{"age": [40, 60]}``. For a factor, the levels kept.
        weights : {"equal", "proportional", "observed"}, default "equal"
            "equal" and "proportional" hold the other numeric columns at their means, and average
            the linear predictor over the other factors: equally, or by their joint frequencies in
            the fitted rows. "observed" is g-computation: it sets `factors`, `by` and `at` in every
            fitted row, predicts, and averages the predictions.
        scale : {"response", "link"}, default "response"
            The mean of the response, with any excess zeros, or the mean's linear predictor.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        Estimates
            A row for each combination of `by` and `factors`, in the order of their levels.

        Notes
        -----
        The means are predictions on a reference grid, which crosses the levels of every factor.

        - Arguments name columns and not terms, so write ``"period"`` for ``C(period)``. A column is
          a factor if it holds labels or booleans, or if the formula wraps it in ``C()``.
        - A number is held at its mean over the fitted rows and transformed afterwards, so
          ``log(base)`` is the log of the mean. That includes a column of 0 and 1, unless you ask
          for its means; emmeans would treat it as a factor.
        - The column of an offset is a number like any other. Use ``at={"years": 1}`` for a rate.
        - Under a link other than the identity, random effects at zero give the mean of a typical
          subject. For that of the population, see ``predict(effects="average")``.
        - "observed" takes the rows as fixed. It standardises each group of `by` to the whole
          sample, and not to that group's own rows.
        - The weights of a `GLM` or `GLMM` count as repeated rows. Those of a `GEE` or an `MMRM`
          play no part in the averaging.
        - A mean that needs an empty cell of an interaction is NaN, and a warning names the cell.
          Contrasts in which that cell cancels are still given.
        - A grid that is too large for memory is refused. "proportional" leaves out the
          combinations that never occur, and so needs less.

        The two scales depend on the model.

        ===================== ================================= ====================================
        Model                 "response"                        "link"
        ===================== ================================= ====================================
        Binomial              The probability of one trial      Its logit, or other link
        Zero-inflated, hurdle The mean with the zeros included  The predictor of the count part
        Ordinal               The probability of each category  The predictor without the thresholds
        Multinomial           The probability of each category  Each logit against the first
        `LogConcaveGLM`       The mean                          The tilt
        `ALR`                 The probability of the next state Its logits
        ===================== ================================= ====================================

        With categories or excess zeros it is still the predictors that are averaged, whereas
        emmeans averages the probabilities and the means. An `ALR` is described in its last tier of
        visits, and its ``lag1``, ``lag2`` and so on are factors. The error of a log-concave mean
        includes that of the density. Its intervals are Wald's, as are those of empirical
        likelihood.

        A response that the formula transforms, such as ``log(y)``, stays transformed. For means
        and ratios on the scale of ``y``, use ``family="lognormal"`` or ``link="log"``.

        References
        ----------
        Searle, Speed and Milliken (1980). Population marginal means in the linear model: an
        alternative to least squares means. The American Statistician.

        Examples
        --------
        >>> fit = bl.GLM("dist ~ speed", bl.datasets.load("cars")).fit()
        >>> fit.means("speed", at={"speed": [10, 20]}).frame["estimate"].round(1).tolist()
        [21.7, 61.1]
        """
        asked = {"by": column_names("by", by), "factors": column_names("factors", factors)}
        averager = self._averager(asked, at, weights, scale)
        means = averager.means()
        description = describe(self._description(), averager, means, at or {}, None)
        return self._estimates(averager, means, asked["by"], description, alpha)

    def slopes(
        self,
        variable: str,
        by: Columns = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        scale: str = "response",
        alpha: float = 0.05,
    ) -> Estimates:
        """The derivative of the marginal mean in a numeric column, through every transformation.

        Parameters
        ----------
        variable : str
            The column. The slope in a date is per day.
        by : str or list of str, optional
            The columns whose levels get a slope each, which ``contrast`` then compares. It may
            include `variable`.
        at : dict, optional
            Values for some columns, as in `means`.
        weights : {"equal", "proportional", "observed"}, default "equal"
            As in `means`. "observed" gives the average marginal effect.
        scale : {"response", "link"}, default "response"
            The slope of the response's mean, or of its linear predictor.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        Estimates
            A row for each combination of `by`. Its ``test()`` adds p-values.

        Notes
        -----
        Where the mean has a corner, the slope is the average of its two sides. A jump is an error.

        Examples
        --------
        >>> fit = bl.GLM("dist ~ speed + I(speed**2)", bl.datasets.load("cars")).fit()
        >>> slopes = fit.slopes("speed", by="speed", at={"speed": [10, 20]})
        >>> slopes.frame["estimate"].round(2).tolist()
        [2.91, 4.91]
        """
        averager = self._averager({"by": column_names("by", by)}, at, weights, scale)
        require_covariate("variable", variable, averager.mean.covariates)
        if averager.mean.covariates[variable].is_factor:
            raise OptionError(
                f"{variable!r} is a factor in this model, so it has no slope. Compare its levels "
                f"with means({variable!r}).contrast()."
            )
        slopes = averager.slopes(variable)
        description = describe(self._description(), averager, slopes, at or {}, variable)
        return self._estimates(averager, slopes, [], description, alpha)

    def contrast(self, hypotheses: Any, *, adjust: str = "none", alpha: float = 0.05) -> Estimates:
        """Linear combinations of the parameters, each with its own test.

        Parameters
        ----------
        hypotheses : str, dict or list of these
            An equation in the names of ``params``, such as ``"a - 2 * b = 0"``, or weights by
            name, such as ``{"a": 1, "b": -2}``. What is estimated is the combination of the
            parameters, and a constant in the equation is the value that it is tested against.
        adjust : {"none", "holm", "bonferroni", "mvt"}, default "none"
            How p-values and intervals allow for the other combinations in the list.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        Estimates
            A row for each combination, on the scale of the parameters.
        """
        uncertainty = self._uncertainty(None)
        names = uncertainty.estimate.names
        return parameter_estimates(
            uncertainty, names, hypotheses, self._description(), adjust, alpha
        )


class PosteriorQuestions(Questions):
    """The same calls for a `Posterior`, from its draws."""

    _template: Estimate

    @property
    @abstractmethod
    def _params(self) -> Array: ...

    @property
    @abstractmethod
    def failure(self) -> str | None: ...

    @abstractmethod
    def at_draws(self, most: int) -> list[Estimate]: ...

    def _uncertainty(self, mean: MeanFunction | None) -> Draws:
        chains, _, size = self._params.shape
        return Draws(self._params.reshape(-1, size), chains, self.at_draws, self._template)

    def _description(self) -> Description:
        draws = self._params.shape[0] * self._params.shape[1]
        facts = {"Model": self.model.formula, "Estimates": f"posterior means of {draws:,} draws"}
        return Description("", "estimate", facts, failure=self.failure)

    def anova(self, type: int = 2, *, part: str = "mean") -> None:
        """Raise an error that says what to use, since a posterior has no table of tests.

        Parameters
        ----------
        type : int, default 2
            As for a fit, and not used.
        part : str, default "mean"
            As for a fit, and not used.
        """
        raise OptionError(
            "A posterior has no table of tests. Use means(...).contrast() for the size of a term's "
            "effects, bl.compare for models with and without it, or anova() of the classical fit."
        )
