"""What the tests of fit say of an argument that they cannot take."""

from dataclasses import replace

import pytest

import bayeslong as bl
from bayeslong.errors import OptionError
from validation.cumulative_residuals import visits

TESTS = [name for name in bl.gof.__all__ if name != "path_chi2"]
pytestmark = pytest.mark.filterwarnings("ignore::bayeslong.errors.BayeslongWarning")


@pytest.fixture(scope="module")
def single_index():
    formula = "y ~ index(x, z) + (1 | subject)"
    return bl.SingleIndexModel(formula, visits(40, random_seed=1), family="poisson").fit()


@pytest.mark.parametrize("name", TESTS)
def test_only_a_fit_is_taken(name, single_index):
    with pytest.raises(OptionError, match=r"not the model itself. Call its fit\(\) first"):
        getattr(bl.gof, name)(single_index.model)
    with pytest.raises(OptionError, match="not the DataFrame given"):
        getattr(bl.gof, name)(visits(random_seed=1))


@pytest.mark.parametrize("name", ["cumulative_residuals", "binned_chi2", "normal_effects"])
def test_a_single_index_does_not_pass_for_a_linear_predictor(name, single_index):
    with pytest.raises(OptionError, match=r"not that of the SingleIndexModel given.*check\(\)"):
        getattr(bl.gof, name)(single_index)


def test_a_test_of_an_unconverged_fit_says_so():
    data = visits(20, random_seed=1)
    null, larger = (bl.GLM(f"y ~ {x}", data, family="poisson").fit() for x in ("x", "x + z"))
    stopped = type(null)(null.model, replace(null.estimate, converged=False, reason="it stopped"))
    for test in (
        bl.gof.overdispersion,
        bl.gof.overdispersion_and_zero_inflation,
        bl.gof.modified_deviance,
        bl.gof.sparse_score,
        lambda fit: bl.anova(fit, larger, "score"),
        lambda fit: bl.anova(fit, larger, "lr"),
    ):
        assert repr(test(stopped)).startswith("NOT CONVERGED: it stopped")
        assert "NOT CONVERGED" not in repr(test(null))
