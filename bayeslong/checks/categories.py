"""What ``check()`` runs on a GLM whose response is a category."""

from functools import partial

import numpy as np

from bayeslong._messages import listing
from bayeslong._typing import Indices
from bayeslong.checks.neighbours import Checker
from bayeslong.checks.shared import chi2_test
from bayeslong.gof.score.added_columns import added_columns_score
from bayeslong.models.glm import GLMFit
from bayeslong.results.testing import TestResult


def _moving_thresholds(fit: GLMFit, columns: Indices, finding: str) -> TestResult:
    """The score test that these columns of the mean act alike at every threshold."""
    model = fit.model
    matrix = model.rows.matrices["mean"][:, columns]
    standardised = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)
    tested = np.ones((len(model.categories or ()) - 1, len(columns)), bool)
    tested[0] = False  # the mean's own coefficients stand for those of the first threshold
    score = added_columns_score(model, fit.estimate, "threshold", standardised, tested)
    return chi2_test("Score test of proportional odds", score.chi2, int(tested.sum()), finding)


def proportional_odds(checker: Checker) -> list[str]:
    """Peterson and Harrell's (1990) score test: of all the plain terms, then of each if need be."""
    fit, design = checker.fit, checker.model.designs["mean"]
    curves = {smooth.label for smooth in design.smooths}
    terms = {term: columns for term, columns in design.terms.items() if term not in curves}
    if not terms or len(checker.model.categories or ()) < 3:
        return []
    every, finding = np.concatenate(list(terms.values())), "effects that differ between thresholds"
    if not checker.run("proportional odds", partial(_moving_thresholds, fit, every, finding)):
        return []
    suspects = [
        term
        for term, columns in terms.items()
        if len(terms) == 1
        or checker.run(
            f"proportional odds of {term}",
            partial(_moving_thresholds, fit, columns, f"an effect of {term} that differs"),
        )
    ]
    which = f"The effect of {listing(suspects)}" if suspects else "The effect of some terms"
    return [
        f"{which} is not the same at every threshold. Give such terms as nominal='~ ...', or as "
        "dispersion='~ ...' if they change the spread, or use family='multinomial'."
    ]
