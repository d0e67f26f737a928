"""The joint prior of one part's coefficients, in coordinates that suit a sampler.

The coefficients are a linear function of three kinds of independent variables: standard normals
for the columns that have the default prior, the normal coefficients of penalised curves, and the
coefficients that have a prior of the user's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import lgamma
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.core.laws import (
    Law,
    Mapped,
    default_transform,
    law_of,
    log_density,
    normal_logp,
    standard_normals,
)
from bayeslong.core.layout import Part
from bayeslong.core.priors import Priors
from bayeslong.engine.rewriting import random_parents

#: PyMC's distributions whose last two arguments are a location and a scale.
_LOCATION_SCALE = ("normal", "laplace", "t", "cauchy", "logistic")


def _partly_centred(centre: Any, sd: Any, precision: Any, score: Any) -> tuple[Tensor, Tensor]:
    """Mean and SD of x ~ N(centre, sd^2), given a likelihood exp(score x - precision x^2 / 2).

    Standardised by these, x is centred where the data are strong and non-centred where they are
    weak, so that it forms no funnel with `sd` in either case.
    """
    variance = sd**2 / (1.0 + precision * sd**2)
    return centre + variance * (score - precision * centre), pt.sqrt(variance)


def _affine(mean: Any, sd: Any, logp: Any, draw: Tensor) -> Law:
    """The law with this `logp`, in coordinates standardised by `mean` and `sd`."""

    def at(z: Tensor) -> Mapped:
        value = mean + sd * z
        return Mapped(value, logp(value), pt.log(sd).sum())

    return Law(at, lambda value: (value - mean) / sd, draw)


def _curve(sd: Tensor, pilot_sd: float, pilot: Array, variances: Array) -> Law:
    """Independent N(0, sd^2) coefficients, whose `pilot` estimates had these `variances`."""
    precision = np.maximum(1 / variances - pilot_sd**-2, 0.0)
    moments = _partly_centred(0.0, sd, precision, pilot / variances)
    return _affine(*moments, lambda x: normal_logp(x, sd), sd * standard_normals(len(pilot)))


def _chosen(prior: Tensor, pilot: float, sd: float) -> Law:
    """A user's `prior`, for a coefficient with this estimate and standard error."""
    if (transform := default_transform(prior)) is not None:
        return law_of(prior, transform)
    node, moments = prior.owner, (pilot, np.float64(sd))
    if getattr(node.op, "name", None) in _LOCATION_SCALE and random_parents(node.inputs):
        centre, scale = node.inputs[-2:]
        moments = _partly_centred(centre, scale, sd**-2, pilot / sd**2)
    return _affine(*moments, lambda x: log_density(prior, x), prior)


def _increasing(pilot: Array, sd: Array) -> Law:
    """Sorted standard normals. Their coordinates are the first, and the logs of the gaps."""
    gaps, totals = np.diff(pilot).clip(1e-3 * sd[1:]), np.tri(len(pilot))
    spread = np.minimum(sd[1:] / gaps, 1.0)

    def at(z: Tensor) -> Mapped:
        steps = pt.concatenate([pilot[0] + sd[0] * z[:1], gaps * pt.exp(spread * z[1:])])
        value = pt.dot(totals, steps)
        jacobian = np.log(sd[0]) + np.log(gaps * spread).sum() + pt.dot(spread, z[1:])
        return Mapped(value, normal_logp(value) + lgamma(len(pilot) + 1), jacobian)

    def coordinates(value: Tensor) -> Tensor:
        logs = pt.log((value[1:] - value[:-1]) / gaps) / spread
        return pt.concatenate([(value[:1] - pilot[0]) / sd[0], logs])

    return Law(at, coordinates, pt.sort(standard_normals(len(pilot))))


def _joined(pieces: Sequence[tuple[Any, Tensor]]) -> Tensor:
    """The vector that has each piece at its positions."""
    order = np.argsort(np.concatenate([np.atleast_1d(where) for where, _ in pieces]))
    values = [pt.atleast_1d(x).astype("float64") for _, x in pieces]
    return values[0] if len(values) == 1 else pt.concatenate(values)[order]


@dataclass(frozen=True)
class PartPrior:
    """Everything that the prior of `part` is made of.

    Attributes
    ----------
    pilot, root
        The estimate, and a root of its covariance, both without the `shift`.
    curves
        For each penalised block, the standard deviation of its coefficients, and the pilot's.
    chosen
        The user's priors, by column.
    shift
        What other parts add to the columns that have the default prior.
    ordered
        Sets of columns whose working coordinates increase.
    """

    part: Part
    priors: Priors
    pilot: Array
    root: Array
    curves: Sequence[tuple[Indices, Tensor, float]]
    chosen: Mapping[int, Tensor]
    shift: Tensor | None
    ordered: Sequence[Indices]

    def _linear_map(self) -> tuple[Array, Array, Array, Indices]:
        """M, its inverse and c, where the coefficients are c + M v; and the default's columns."""
        part, (defaulted, mean, root) = self.part, self.priors.defaults(self.part)
        matrix, constant = np.eye(len(part.columns)), np.zeros(len(part.columns))
        matrix[np.ix_(defaulted, defaulted)], constant[defaulted] = root, mean
        for columns, _, _ in self.curves:
            # On its principal axes, a curve's coefficients are independent in the pilot too.
            axes = np.linalg.eigh(self.root[columns] @ self.root[columns].T)[1]
            unit = part.transform[columns[0], columns[0]]
            matrix[np.ix_(columns, columns)] = axes
            matrix[np.ix_(defaulted, columns)] = (
                part.transform[np.ix_(defaulted, columns)] @ axes / unit
            )
        inverse, chosen = np.linalg.inv(matrix), list(self.chosen)
        inverse[chosen] = matrix[chosen]
        return matrix, inverse, constant, defaulted

    def law(self) -> Law:
        matrix, inverse, constant, defaulted = self._linear_map()
        pilot, root = inverse @ (self.pilot - constant), inverse @ self.root
        sd, shrunk = np.linalg.norm(root, axis=1), []
        laws: list[tuple[Any, Law]] = []
        for columns, curve_sd, pilot_sd in self.curves:
            laws.append((columns, _curve(curve_sd, pilot_sd, pilot[columns], sd[columns] ** 2)))
            shrunk += columns.tolist()
        for k, prior in self.chosen.items():
            laws.append((k, _chosen(prior, pilot[k], sd[k])))
            shrunk += [k] * bool(random_parents(prior.owner.inputs))
        for columns in [] if self.chosen else self.ordered:
            laws.append((columns, _increasing(pilot[columns], sd[columns])))
            defaulted = np.setdiff1d(defaulted, columns)
        # Each default column is sampled as its residual from a regression on the shrunk ones, or
        # their correlation would form a funnel once the shrinkage is sampled too.
        regression = np.zeros((len(defaulted), len(pilot)))
        if shrunk:
            regression[:, shrunk] = np.linalg.lstsq(root[shrunk].T, root[defaulted].T)[0].T
        if self.shift is not None:
            constant = constant + self.shift * ~np.isin(np.arange(len(pilot)), list(self.chosen))

        def default_law(others: Sequence[tuple[Any, Tensor]]) -> Law:
            mean = pilot[defaulted]
            if shrunk:
                values = _joined([*others, (defaulted, pt.zeros(len(defaulted)))])
                mean = mean + pt.dot(regression, values - pilot)
            return _affine(mean, sd[defaulted], normal_logp, standard_normals(len(defaulted)))

        def at(z: Tensor) -> Mapped:
            mapped = [(where, law.at(z[where])) for where, law in laws]
            if len(defaulted):
                law = default_law([(where, x.value) for where, x in mapped])
                mapped.append((defaulted, law.at(z[defaulted] if laws else z)))
            value = constant + pt.dot(matrix, _joined([(where, x.value) for where, x in mapped]))
            volume = np.linalg.slogdet(matrix)[1]
            logp = sum(x.logp for _, x in mapped)
            jacobian = sum(x.log_jacobian for _, x in mapped)
            return Mapped(value, logp - volume, jacobian + volume)

        def coordinates(value: Tensor) -> Tensor:
            v = pt.dot(inverse, value - constant)
            pieces = [(where, law.coordinates(v[where])) for where, law in laws]
            if len(defaulted):
                law = default_law([(where, v[where]) for where, _ in laws])
                pieces.append((defaulted, law.coordinates(v[defaulted])))
            return _joined(pieces)

        draws = [(where, law.draw) for where, law in laws]
        draws += [(defaulted, standard_normals(len(defaulted)))] if len(defaulted) else []
        draw = constant + pt.dot(matrix, _joined(draws))
        for columns in self.ordered if self.chosen else []:
            draw = pt.set_subtensor(draw[columns], pt.sort(draw[columns]))
        return Law(at, coordinates, draw)
