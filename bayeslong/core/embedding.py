"""Where a smaller model lies among the parameters of a larger one.

Nesting is decided by the spaces that the columns span, and not by their names: ``x`` lies within
``poly(x, 2)``, a score within its factor, and ``offset(x)`` within ``x``.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from bayeslong._messages import listing
from bayeslong._typing import Array, Indices, Mask
from bayeslong.core.layout import Layout, qualified
from bayeslong.design.matrix import Design
from bayeslong.errors import OptionError

#: A column of unit size lies in a space if its residual from that space is smaller than this.
SPAN_TOLERANCE = 1e-6
#: Singular values below this share of the largest are rounding error. It is below
#: `SPAN_TOLERANCE`, so that no direction that counts as new is then discarded.
_RANK_TOLERANCE = 1e-7
#: The same for the eigenvalues of X'X / n, which are squares of singular values.
_ZERO_EIGENVALUE = 1e-13
#: An error names the terms whose relative residual is above this rounding error.
_ROUNDING = 1e-9

RowOrder = Indices | slice


def not_nested(reason: str) -> OptionError:
    """The error for a first model that is not within the second, for this `reason`."""
    return OptionError(
        f"The first model is not nested in the second: {reason}. To rank models that are not "
        "nested, use bl.compare."
    )


class PartColumns(NamedTuple):
    """One part's design matrix in working coordinates, and its offset, which may be a scalar."""

    matrix: Array
    offset: Any

    def reordered(self, order: RowOrder) -> "PartColumns":
        offset = self.offset[order] if np.ndim(self.offset) else self.offset
        return PartColumns(self.matrix[order], offset)


@dataclass(frozen=True)
class Subspace:
    """The null hypothesis, as an affine subspace of the larger model's working coefficients.

    Attributes
    ----------
    basis, origin
        The smaller model with coefficients b is the larger with ``basis @ b + origin``.
    added
        Its columns are the directions that only the larger model has.
    contrast
        Its rows give the coordinates along `added`, so the hypothesis is
        ``contrast @ (coefficients - origin) = 0``.
    unpenalised
        How many of the `added` directions, which come first, carry no spline penalty.
    """

    basis: Array
    origin: Array
    added: Array
    contrast: Array
    unpenalised: int

    @classmethod
    def completed(
        cls, basis: Array, origin: Array, gram_root: Array, penalised: Mask
    ) -> "Subspace":
        """Extend `basis` to the whole space, first by coefficients that are not `penalised`.

        `gram_root` is a root of X'X / n, so a direction's length is its change in the predictor.
        """
        spanned, added = gram_root @ basis, []
        for chosen in (~penalised, penalised):
            columns = gram_root[:, chosen]
            residual = columns - spanned @ np.linalg.pinv(spanned, rcond=_RANK_TOLERANCE) @ columns
            _, singular_values, directions = np.linalg.svd(residual, full_matrices=False)
            is_new = singular_values > SPAN_TOLERANCE
            added.append(np.eye(len(chosen))[:, chosen] @ directions[is_new].T)
            spanned = np.hstack([spanned, gram_root @ added[-1]])
        contrast = (np.linalg.pinv(spanned, rcond=_RANK_TOLERANCE) @ gram_root)[basis.shape[1] :]
        return cls(basis, origin, np.hstack(added), contrast, added[0].shape[1])


def _unspanned_terms(design: Design, matrix: Array, residual: Array) -> list[str]:
    """The terms of `design` to which the `residual` of its working `matrix` is due."""
    inverse = np.linalg.inv(design.transform)
    share = np.linalg.norm(residual @ inverse, axis=0) / np.linalg.norm(matrix @ inverse, axis=0)
    threshold = min(_ROUNDING, share.max())
    return [term for term, columns in design.terms.items() if share[columns].max() >= threshold]


def spanned_subspace(
    part: str,
    smaller: PartColumns,
    larger: PartColumns,
    smaller_design: Design,
    larger_design: Design,
) -> Subspace:
    """Regress the smaller's columns, and the difference of the offsets, on the larger's columns.

    It is an error if any residual remains.
    """
    (n, size), x = smaller.matrix.shape, larger.matrix
    offset_difference = np.broadcast_to(smaller.offset - larger.offset, n)
    targets = np.column_stack([smaller.matrix, offset_difference])
    eigenvalues, eigenvectors = np.linalg.eigh(x.T @ x / n)
    positive = eigenvalues > _ZERO_EIGENVALUE
    eigenvalues, eigenvectors = eigenvalues[positive], eigenvectors[:, positive]
    inverse_gram = (eigenvectors / eigenvalues) @ eigenvectors.T / n
    solution = inverse_gram @ (x.T @ targets)
    solution += inverse_gram @ (x.T @ (targets - x @ solution))  # a step of iterative refinement
    residual = targets - x @ solution
    scales = np.r_[np.ones(size), 1 + np.abs(offset_difference).max()]
    outside = np.linalg.norm(residual, axis=0) > SPAN_TOLERANCE * np.sqrt(n) * scales
    if outside[:-1].any():
        terms = _unspanned_terms(smaller_design, smaller.matrix, residual[:, :-1])
        raise not_nested(
            f"it has {listing(qualified(part, term) for term in terms)}, which the terms of the "
            "second do not span"
        )
    if outside[-1]:
        raise not_nested(f"the offsets of their {part} differ")
    penalised = ~np.isin(np.arange(x.shape[1]), larger_design.free)
    gram_root = (eigenvectors * np.sqrt(eigenvalues)).T
    return Subspace.completed(solution[:, :-1], solution[:, -1], gram_root, penalised)


@dataclass(frozen=True)
class Embedding:
    """How a smaller model lies within a larger one.

    Attributes
    ----------
    subspaces
        One for each part that both have, by name, or one under "all" for all the coefficients.
        None if the smaller is no linear restriction of the larger.
    added_parts
        The parts that only the larger has, of "dispersion" and "zero".
    variances, covariances
        The numbers of those parameters that only the larger has. A variance is on its boundary
        under the null hypothesis, and a covariance is not.
    row_order
        The index that puts the smaller's rows in the order of the larger's.
    caveat
        A sentence, if the likelihood-ratio test is only a rough guide.
    zeroed
        Where there are no subspaces, the larger's parameters that are zero in the smaller, if any.
    adds_terms
        Whether a result may describe the difference by the terms that only the larger has.
    """

    subspaces: dict[str, Subspace] | None
    added_parts: list[str] = field(default_factory=list)
    variances: int = 0
    covariances: int = 0
    row_order: RowOrder = field(default_factory=lambda: slice(None))
    caveat: str = ""
    zeroed: list[str] = field(default_factory=list)
    adds_terms: bool = False

    @classmethod
    def of_linear_map(cls, matrix: Array, smaller: Layout, larger: Layout) -> "Embedding":
        """The larger model with parameters ``matrix @ params`` is the smaller with ``params``."""
        basis = larger.working(matrix @ smaller.transform)
        added = null_space(basis.T)
        sizes = [sum(len(part.free) for part in x.parts.values()) for x in (smaller, larger)]
        unpenalised = int(np.clip(sizes[1] - sizes[0], 0, added.shape[1]))
        return cls({"all": Subspace(basis, np.zeros(len(basis)), added, added.T, unpenalised)})

    @property
    def directions(self) -> int:
        """The number of coefficients that the larger model adds to the parts that both have."""
        return sum(x.added.shape[1] for x in (self.subspaces or {}).values())

    @property
    def unpenalised(self) -> int:
        """How many of those `directions` carry no spline penalty."""
        return sum(x.unpenalised for x in (self.subspaces or {}).values())

    @property
    def is_same_model(self) -> bool:
        added = self.directions + len(self.added_parts) + self.variances + self.covariances
        return self.subspaces is not None and not added

    def linear_subspaces(self, test: str) -> dict[str, Subspace]:
        """`subspaces`, for a `test` that applies only if the models differ in coefficients."""
        if self.subspaces is None or self.variances or self.covariances:
            cause = "their random effects" if self.subspaces else "more than their coefficients"
            raise OptionError(
                f"These models differ in {cause}, so the {test} test does not apply. Use test='lr'."
            )
        return self.subspaces

    def joint_subspace(self, layout: Layout, test: str) -> Subspace:
        """`linear_subspaces` as one, over all the working coefficients of the larger's `layout`."""
        identity, pieces = np.eye(len(layout.names)), []
        for part, x in self.linear_subspaces(test).items():
            placement = identity[:, layout.slices.get(part, slice(None))]
            pieces.append([placement @ y for y in (x.basis, x.origin, x.added, x.contrast.T)])
        bases, origins, added, contrasts = zip(*pieces, strict=True)
        return Subspace(
            np.hstack(bases),
            np.sum(origins, axis=0),
            np.hstack(added),
            np.hstack(contrasts).T,
            self.unpenalised,
        )
