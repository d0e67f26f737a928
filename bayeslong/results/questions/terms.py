"""Wald tests of a model's terms, of types 2 and 3."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, show, warn
from bayeslong._options import choose
from bayeslong._typing import Array, Indices
from bayeslong.design.matrix import Design
from bayeslong.design.recoding import balanced_contrasts, term_factors
from bayeslong.errors import InferenceWarning, OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.wald import WaldTest, quadratic_form


class TermTests:
    """The terms of one `part` of a model, and the contrasts of the parameters that test each.

    A term's label may begin with a prefix and a tilde, as ``zero~x`` does. Its parameters are the
    columns of that term in the part's design, repeated for each logit if there are several.
    """

    def __init__(self, model: Any, estimate: Estimate, part: str) -> None:
        self.model, self.estimate = model, estimate
        parts = [name for name in model.layout.parts if name in model.designs]
        own = set(model.layout.parts[choose("part", part, parts)].names)
        self.design = model.designs[part]
        index, self._factors = pd.Index(estimate.names), term_factors(self.design)
        self.places: dict[str, Indices] = {
            label: index.get_indexer(names)
            for label, names in model.terms().items()
            if names and own.issuperset(names) and self._split(label)[1] != "Intercept"
        }

    def _split(self, label: str) -> tuple[str, str]:
        """The prefix of a term's `label`, and the term as its design has it."""
        prefix, tilde, term = label.partition("~")
        return (prefix + tilde, term) if tilde and label not in self.design.terms else ("", label)

    def containing(self, label: str) -> list[str]:
        """The other terms that have all the variables of this one."""
        prefix, term = self._split(label)
        factors = self._factors.get(term)
        wider = [x for x, others in self._factors.items() if factors and factors < others]
        return [prefix + x for x in wider if prefix + x in self.places]

    def _selection(self, *labels: str) -> Array:
        return np.eye(len(self.estimate.names))[np.concatenate([self.places[x] for x in labels])]

    def type_2(self, label: str) -> Array:
        """The term after all that do not contain it (Fox and Weisberg 2019, chapter 5)."""
        own = self._selection(label)
        if not (wider := self.containing(label)):
            return own
        others, root = self._selection(*wider), np.nan_to_num(self.estimate.root)
        se = np.linalg.norm(others @ root, axis=1, keepdims=True)
        others = others / np.where(se > 0, se, 1.0)
        return own - np.linalg.lstsq((others @ root).T, (own @ root).T, rcond=None)[0].T @ others

    def type_3(self, label: str, balanced: Mapping[str, Array]) -> Array | None:
        """The term's coefficients under sum-to-zero coding, or None if they are not estimable."""
        (prefix, term), wider = self._split(label), self.containing(label)
        fallback = None if wider else self._selection(label)
        if term not in balanced:
            return fallback
        logits = len(self.places[label]) // len(self.design.terms[term])
        contrasts = np.zeros((logits * len(balanced[term]), len(self.estimate.names)))
        for name, columns in self.design.terms.items():
            if name in self._factors and (other := prefix + name) in self.places:
                if len(self.places[other]) == logits * len(columns):
                    weights = np.kron(np.eye(logits), balanced[term][:, columns])
                    contrasts[:, self.places[other]] = weights
                elif other in (label, *wider):  # a model may drop columns of its design
                    return fallback
        return contrasts

    def test(self, label: str, contrasts: Array | None) -> WaldTest | None:
        """The joint test of a term's `contrasts`, if there is one."""
        estimate = self.estimate
        if contrasts is None or contrasts[:, np.isin(estimate.names, estimate.boundary)].any():
            return None
        used = contrasts.any(axis=0)
        if not np.isfinite(root := contrasts[:, used] @ estimate.root[used]).all():
            return None
        chi2, rank = quadratic_form(contrasts @ estimate.finite, root)
        if rank < len(contrasts):
            return None
        names = [estimate.names[k] for k in self.places[label]]
        df = rank - len(names) + estimate.effective_count(names)
        return WaldTest(chi2, df, *self.model.denominator_df(estimate, contrasts))


def _balanced(model: Any, design: Design, part: str) -> dict[str, Array]:
    """`balanced_contrasts`, unless the part's rows are not the table's, as pairs of visits are."""
    if part != "mean" and not design.roles().keys() <= set(model.table.frame):
        return {}
    return balanced_contrasts(design, model.table)


def anova_table(model: Any, estimate: Estimate, kind: Any, part: str) -> pd.DataFrame:
    """See `Fit.anova`."""
    if isinstance(kind, bool) or kind not in (2, 3, "II", "III"):
        raise OptionError(
            f"type={show(kind)} is not known. Choose 2 or 3. To add terms in an order of your own, "
            "compare two fits with bl.anova(smaller, larger)."
        )
    terms = TermTests(model, estimate, part)
    if kind in (2, "II"):
        contrasts: dict[str, Any] = {label: terms.type_2(label) for label in terms.places}
    else:
        balanced = _balanced(model, terms.design, part)
        contrasts = {label: terms.type_3(label, balanced) for label in terms.places}
    tests = {label: terms.test(label, rows) for label, rows in contrasts.items()}
    rows = [
        (np.nan,) * 4 if x is None else (x.statistic, x.df, x.df_denominator, x.pvalue)
        for x in tests.values()
    ]
    columns = ["statistic", "df", "df_denominator", "pvalue"]
    table = pd.DataFrame(rows, pd.Index(tests, name="term"), columns, dtype=float)
    if undefined := [label for label, rows in contrasts.items() if rows is None]:
        warn(
            f"There is no type 3 test of {listing(undefined)}, since an interaction has an empty "
            "cell or an aliased column. Use type=2, or pool levels.",
            InferenceWarning,
        )
    if untested := [x for x in table.index[table["pvalue"].isna()] if x not in undefined]:
        warn(
            f"There is no Wald test of {listing(untested)}: an estimate is on its boundary, or the "
            "data are too few to test so many coefficients at once. Use bl.anova on two fits.",
            InferenceWarning,
        )
    return table
