"""Building a model's PyMC graph, in coordinates that suit a sampler."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayeslong._messages import listing
from bayeslong._typing import Array, Tensor
from bayeslong.core.layout import Part, qualified
from bayeslong.core.priors import Priors
from bayeslong.design.matrix import Block
from bayeslong.engine import compat
from bayeslong.engine.linker import link
from bayeslong.inference.estimate import Estimate

Locator = Callable[[Estimate], Any]


def variable_name(text: Any) -> str:
    """A user's text as the name of a variable or dimension, which netCDF can store."""
    return str(text).replace("/", "∕").replace("::", ":").strip() or "unnamed"


def _conditional_moments(sd: Any, precision: Array, score: Array) -> tuple[Any, Any]:
    """Mean and SD of N(0, sd^2) effects b, given a likelihood exp(score b - precision b^2/2)."""
    variance = sd**2 / (1.0 + precision * sd**2)
    return variance * score, variance**0.5


class Graph:
    """A `pm.Model` under construction. Use it inside ``with graph.model:``.

    Priors are densities of free variables and the likelihood is an observed variable, so that
    ``model.datalogp`` is the log-likelihood. Free variables may be in any coordinates; only those
    passed to `report` reach the user's ``idata``.

    Attributes
    ----------
    pilot
        A fit under proper priors, from which coordinates are scaled.
    sources, names
        The variables that hold the parameters, and the names of those, in order.
    local
        Free variables with an element for each group, which get no dense whitening when many.
    private
        Reported variables about single subjects, which ``save(data=False)`` leaves out.
    units
        For each thing that LOO may leave out, the default first: its labels, and its
        log-likelihoods. Those are a tensor, or a function from the reported variables' draws, each
        shaped (draws, ...), to an array (draws, units).
    no_likelihood
        Why there are no `units`, if there are none.
    notes
        Sentences for ``posterior.check()``.
    """

    def __init__(self, priors: Priors, pilot: Estimate) -> None:
        self.pm = compat.pymc()
        self.model = self.pm.Model(model=None)
        self.priors, self.pilot = priors, pilot
        self.reported: dict[str, tuple[Tensor, tuple[str, ...]]] = {}
        self.sources: list[str] = []
        self.names: list[str] = []
        self.local: list[str] = []
        self.private: list[str] = []
        self.units: dict[str, tuple[pd.Index, Any]] = {}
        self.no_likelihood = ""
        self.notes: list[str] = []
        if strained := priors.strained(dict(zip(pilot.names, pilot.finite, strict=True))):
            self.notes.append(
                f"The data pull {listing(strained)} far into the tail of the default prior, which "
                "therefore holds the posterior back. Compare it with a fit without priors, or give "
                "a wider prior."
            )
        self.response = ""
        self._locators: dict[str, Locator] = {}

    def dimension(self, name: str, labels: Sequence[Any] | pd.Index) -> str:
        """Add a named coordinate."""
        self.model.add_coord(variable_name(name), list(labels))
        return variable_name(name)

    def free(self, name: str, distribution: Tensor, locate: Locator, **options: Any) -> Tensor:
        """Add a free variable from a ``.dist()``; `locate` gives its value at an estimate."""
        from pymc.distributions.shape_utils import change_dist_size

        # A copy, so that one distribution of the user's can serve many variables.
        fresh = change_dist_size(distribution, (), expand=True)
        fresh = fresh.owner.clone().outputs[fresh.index] if fresh is distribution else fresh
        self._locators[variable_name(name)] = locate
        return self.model.register_rv(fresh, variable_name(name), **options)

    def report(
        self, name: str, value: Tensor, dims: Sequence[str] = (), params: Sequence[str] = ()
    ) -> Tensor:
        """Show `value` in ``idata``. `params` names its elements, if they are in ``fit.params``."""
        name = variable_name(name)
        if name not in self.model.named_vars:
            value = self.pm.Deterministic(name, value, dims=tuple(dims) or None)
        self.reported[name] = (value, tuple(dims))
        if len(params):
            self.sources.append(name)
            self.names += params
        return value

    def effects(
        self,
        name: str,
        sd: Tensor,
        precision: Array,
        score: Array,
        locate: Callable[[Estimate], tuple[Any, Array]],
    ) -> Tensor:
        """Independent N(0, sd^2) effects, each as centred as its own data warrant.

        The log-likelihood of an effect b is roughly ``score * b - precision * b**2 / 2``. The free
        variable is b standardised by the posterior that this implies given `sd`. So it is centred
        where the data are strong, non-centred where they are weak, and has no funnel in either
        case. `locate` gives the sd and the effects at an estimate.
        """

        def standardised(estimate: Estimate) -> Array:
            value, effects = locate(estimate)
            mean, posterior_sd = _conditional_moments(value, precision, score)
            return (effects - mean) / posterior_sd

        mean, posterior_sd = _conditional_moments(sd, precision, score)
        prior = self.pm.Normal.dist(-mean / posterior_sd, sd / posterior_sd, shape=len(score))
        return mean + posterior_sd * self.free(name, prior, standardised)

    def _working(self, part: Part, values: Array) -> Array:
        return np.linalg.solve(part.transform, values[self.priors.layout.slices[part.name]])

    def _pilot_root(self, part: Part) -> Array:
        """A root of the pilot's covariance in working coordinates, or a guess if it has none."""
        root = self._working(part, self.pilot.root)
        usable = np.isfinite(root).all() and np.linalg.matrix_rank(root) == len(root)
        return root if usable else 0.05 * part.scale * np.eye(len(root))

    def _penalised(self, part: Part, block: Block, covariance: Array) -> Tensor:
        """The working coordinates of a curve's penalised columns, with its smoothness sampled."""
        label, unit, columns = qualified(part.name, block.label), part.unit(block), block.penalised
        variances, axes = np.linalg.eigh(covariance[np.ix_(columns, columns)])

        def coefficient_sd(estimate: Estimate) -> float:
            return float(estimate.extras["smooths"][label]["penalty"] ** -0.5)

        def locate(estimate: Estimate) -> tuple[float, Array]:
            return coefficient_sd(estimate) / unit, self._working(part, estimate.finite)[
                columns
            ] @ axes

        sd: Any = coefficient_sd(self.pilot)
        precision = np.maximum(1 / variances - (unit / sd) ** 2, 0.0)
        score = locate(self.pilot)[1] / variances
        if block.penalty is None:
            key, default = f"sd({label})", self.pm.HalfNormal.dist(Priors.roughness(part, block))
            sd = self.report(
                key, self.free(key, self.priors.chosen.get(key, default), coefficient_sd)
            )
        return pt.dot(axes, self.effects(f"{label}_raw", sd / unit, precision, score, locate))

    def _default_part(self, part: Part, working: Tensor, root: Array) -> Tensor:
        """The free working coordinates, each in units of about its posterior SD.

        Each is sampled as its residual from a regression on the penalised coordinates. The two
        sets are correlated unless all rows have equal weight, and that correlation would form a
        funnel once the smoothness is sampled too.
        """
        centre, shift = part.centre[part.free], 0.0
        penalised = np.setdiff1d(np.arange(len(part.columns)), part.free)
        sd, regression = np.linalg.norm(root[part.free], axis=1), np.zeros((len(centre), 0))
        if len(penalised):
            regression = np.linalg.lstsq(root[penalised].T, root[part.free].T, rcond=None)[0].T
            shift = pt.dot(regression / sd[:, None], working[penalised])
        prior = self.pm.Normal.dist(-shift, part.scale / sd, shape=len(centre))

        def locate(estimate: Estimate) -> Array:
            values = self._working(part, estimate.finite)
            return (values[part.free] - regression @ values[penalised] - centre) / sd

        return centre + sd * (self.free(f"{part.name}_raw", prior, locate) + shift)

    def _chosen_part(self, part: Part, working: Tensor) -> Tensor:
        """The free working coordinates, when the user gave some of their priors."""
        square = part.transform[np.ix_(part.free, part.free)]
        defaulted, mean, root = self.priors.defaults(part)
        values = pt.zeros(len(part.columns))
        if len(defaulted):

            def locate(estimate: Estimate) -> Array:
                free = self._working(part, estimate.finite)[part.free]
                return np.linalg.solve(
                    root, part.transform[np.ix_(defaulted, part.free)] @ free - mean
                )

            raw = self.free(f"{part.name}_raw", self.pm.Normal.dist(shape=len(defaulted)), locate)
            values = pt.set_subtensor(values[defaulted], mean + pt.dot(root, raw))
        for k in np.setdiff1d(part.free, defaulted).tolist():
            name, place = part.names[k], self.priors.layout.slices[part.name].start + k
            prior = self.priors.chosen[name]
            value = self.free(f"{part.name}[{part.columns[k]}]", prior, _element(place))
            values = pt.set_subtensor(values[k], value - pt.dot(part.transform[k], working))
        return pt.dot(np.linalg.inv(square), values[part.free])

    def coefficients(self, name: str) -> Tensor:
        """Add the priors of one part, report its coefficients, and give its working coordinates."""
        part = self.priors.layout.parts[name]
        working = pt.zeros(len(part.columns))
        if not part.columns:
            return working
        root = self._pilot_root(part)
        for block in part.blocks:
            if len(block.penalised):
                curve = self._penalised(part, block, root @ root.T)
                working = pt.set_subtensor(working[block.penalised], curve)
        if any(column in self.priors.chosen for column in part.names):
            working = pt.set_subtensor(working[part.free], self._chosen_part(part, working))
        elif len(part.free):
            free = self._default_part(part, working, root)
            whole = len(part.free) == len(part.columns)
            working = free if whole else pt.set_subtensor(working[part.free], free)
        dims = [self.dimension(f"{name}_term", part.columns)]
        self.report(f"{name}_coef", pt.dot(part.transform, working), dims, part.names)
        return working

    def observe(
        self,
        y: pd.Series,
        logp: Callable[..., Tensor],
        inputs: Sequence[Tensor],
        **options: Any,
    ) -> Tensor:
        """Add the response, whose rows have the log-densities ``logp(y, *inputs)``, and give those.

        `options` go to `pm.CustomDist`.
        """
        name = variable_name(y.name)
        taken = name in self.model.named_vars or name in (
            *self.model.coords,
            "row",
            "chain",
            "draw",
        )
        self.response = f"{name}_observed" if taken else name
        dims = self.dimension("row", y.index)
        values = y.to_numpy(dtype=float)
        self.pm.CustomDist(self.response, *inputs, logp=logp, observed=values, dims=dims, **options)
        return logp(pt.as_tensor(values), *inputs)

    def start_at_pilot(self) -> None:
        """Make the pilot estimate the initial point of the variables added so far."""
        for name, locate in self._locators.items():
            self.model.set_initval(self.model[name], np.asarray(locate(self.pilot), float))

    def point(self, estimate: Estimate) -> dict[str, Array]:
        """The values of the model's value variables at `estimate`."""
        model, point = self.model, {}
        variables = [model[name] for name in self._locators]
        values = [np.asarray(locate(estimate), float) for locate in self._locators.values()]
        for variable, value in zip(variables, values, strict=True):
            if (transform := model.rvs_to_transforms[variable]) is not None:
                moved = transform.forward(pt.as_tensor(value), *variable.owner.inputs)
                value = link(variables, [moved])(*values)[0]
            point[model.rvs_to_values[variable].name] = np.asarray(value, float)
        return point


def _element(place: int) -> Locator:
    return lambda estimate: estimate.finite[place]
