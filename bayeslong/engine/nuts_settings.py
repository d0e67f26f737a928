"""The keywords of ``sample()``, sorted out for nutpie or for PyMC's sampler."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayeslong._messages import listing, nearest, show
from bayeslong._options import choose, probability, whole_number
from bayeslong.engine import compat
from bayeslong.errors import OptionError

#: The arguments of `pm.sample` and `nutpie.sample` that would undo our own choices.
_OURS = (
    *("step", "init", "initvals", "model", "var_names", "trace", "compile_kwargs", "backend"),
    *("seed", "init_mean", "blocking", "progress_bar", "return_raw_trace", "zarr_store"),
    *("num_tune", "num_draws", "num_chains", "save_warmup", "compiled_model"),
)
#: With less tuning than this, nutpie cannot adapt.
_LEAST_TUNING = 5


def _pymc_options() -> set[str]:
    return {*inspect.signature(compat.pymc().sample).parameters} - {"kwargs", "quiet"}


def pymc_step_options() -> set[str]:
    base = compat.pymc().step_methods.hmc.base_hmc.BaseHMC
    own = {"self", "vars", "model", "potential", "initial_point", "rng", "pytensor_kwargs"}
    return {*inspect.signature(base.__init__).parameters, "early_max_treedepth"} - own


@dataclass(frozen=True)
class Settings:
    """How to run each chain. `options` are the further ones of the `sampler`, in its own words."""

    sampler: str
    draws: int
    tune: int
    target_accept: float
    max_treedepth: int
    keep_warmup: bool
    options: dict[str, Any]

    @classmethod
    def of(cls, draws: int, tune: int, target_accept: float, **options: Any) -> "Settings":
        """Settings from the keywords of ``sample()``, each of which is honoured or refused."""
        for nested in ("nuts", "nuts_sampler_kwargs"):
            if not isinstance(inner := options.pop(nested, None) or {}, Mapping):
                raise OptionError(
                    f"{nested}={show(inner)} must be a dict of the sampler's options."
                )
            options |= inner
        for name in options.keys() & set(_OURS):
            raise OptionError(
                f"sample() chooses {name} itself. To set it, run pm.sample on model.pymc_model."
            )
        named, depth = options.pop("nuts_sampler", None), options.pop("maxdepth", 10)
        shared = (
            probability("target_accept", options.pop("target_accept", target_accept)),
            whole_number("max_treedepth", options.pop("max_treedepth", depth)),
            not options.pop("discard_tuned_samples", True),
        )
        of_pymc = options.keys() & (_pymc_options() | pymc_step_options()) if options else set()
        sampler = named or ("pymc" if of_pymc or tune < _LEAST_TUNING else "nutpie")
        if choose("nuts_sampler", sampler, ("nutpie", "pymc")) == "nutpie":
            if tune < _LEAST_TUNING:
                raise OptionError(
                    f"nutpie needs tune={_LEAST_TUNING} or more, not {tune}. Tune for longer, or "
                    "pass nuts_sampler='pymc'."
                )
            if of_pymc:
                raise OptionError(
                    f"Only PyMC's sampler takes {listing(sorted(of_pymc))}. Pass "
                    "nuts_sampler='pymc', or leave the option out."
                )
        elif unknown := sorted(options.keys() - of_pymc):
            hint = nearest(unknown[0], _pymc_options())
            raise OptionError(f"PyMC's sampler has no option {unknown[0]!r}.{hint}")
        return cls(sampler, draws, tune, *shared, options)
