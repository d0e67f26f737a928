"""What several tests of fit ask of the fit that they are given."""

from collections.abc import Sequence
from typing import Any

from bayeslong.core.model import Model
from bayeslong.errors import OptionError
from bayeslong.results.fit import Fit


def require_fit(
    fit: Any, test: str, models: Sequence[type[Model]], alternative: str = "Use its check()."
) -> None:
    """Refuse anything but the fit of one of the `models`, and offer the fits an `alternative`."""
    if isinstance(fit, Fit) and isinstance(fit.model, tuple(models)):
        return
    if isinstance(fit, Fit):
        given = f"that of the {type(fit.model).__name__} given. {alternative}"
    elif isinstance(fit, Model):
        given = "the model itself. Call its fit() first."
    else:
        given = f"the {type(fit).__name__} given. Pass the result of a model's fit()."
    *others, last = (model.__name__ for model in models)
    wanted = f"{', '.join(others)} or {last}" if others else last
    raise OptionError(f"{test} takes the fit of a {wanted}, not {given}")


def require_classical(fit: Any, test: str) -> None:
    """Refuse estimates that are too far from the classical ones for `test` to be valid."""
    fit.require_converged(test)
    if fit.model.fit_priors is not None:
        raise OptionError(
            f"{test} would mistake the pull of the priors for a lack of fit. Build the model with "
            "priors=None."
        )
    if fit.estimate.options.get("method") == "pql":
        raise OptionError(f"{test} would mistake PQL's bias for a lack of fit. Use method='ml'.")
