"""The note on Satterthwaite's joint tests in a small trial."""

import pytest
from scipy import stats

from bayeslong.inference.wald import joint_test_advice
from tests.mmrm.trials import mmrm, trial


def test_advice_is_given_when_hotellings_level_passes_six_percent():
    """On df degrees of freedom, T^2 (df - 2) / (3 df) is exactly F(3, df - 2)."""
    for df in range(3, 60):
        t_squared = 3 * stats.f.isf(0.05, 3, df)
        level = stats.f.sf(t_squared * (df - 2) / (3 * df), 3, df - 2)
        assert bool(joint_test_advice(df, 3, "the remedy")) == (level > 0.06)
    assert joint_test_advice(1.5, 3, "the remedy")


@pytest.mark.parametrize(
    ("subjects", "covariance", "df", "named"),
    [
        (20, "unstructured", "satterthwaite", True),
        (20, "unstructured", "kenward_roger_linear", False),
        (20, "ar1", "satterthwaite", False),
        (80, "unstructured", "satterthwaite", False),
    ],
)
def test_summaries_and_joint_tests_name_kenward_roger(subjects, covariance, df, named):
    fit = mmrm(trial(subjects), "y ~ arm * visit", covariance=covariance).fit(df=df)
    for report in (fit.summary(), fit.anova(), fit.test("arm:visit")):
        assert ("df='kenward_roger')" in repr(report)) == named
