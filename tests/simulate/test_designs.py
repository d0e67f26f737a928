import inspect

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.errors import OptionError
from tests.support import data

DESIGNS = [
    *("clinical_trial", "co_clusters", "counts", "joint", "log_concave", "regression"),
    *("selection", "sine_bump", "sparse_binomial", "transitions", "varying_coefficients"),
]


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_follows_its_seed_and_checks_every_argument(name):
    design = getattr(bl.simulate, name)
    pd.testing.assert_frame_equal(design(random_seed=1), design(random_seed=1))
    assert not design(random_seed=1).equals(design(random_seed=2))
    for option in set(inspect.signature(design).parameters) - {"random_seed", "trials"}:
        with pytest.raises(OptionError, match=option):
            design(**{option: "wrong"})


# Hansen (2012), Table 3.5: the percentage absorbed by visit 4, summed exactly over the paths.
@pytest.mark.parametrize(
    ("parameters", "balanced", "unbalanced"),
    [("mild", 21.299, 18.407), ("moderate", 42.451, 45.218), ("severe", 86.869, 87.110)],
)
def test_transitions_have_the_printed_drop_out(parameters, balanced, unbalanced):
    for baseline, percent in {"balanced": balanced, "unbalanced": unbalanced}.items():
        d = bl.simulate.transitions(
            100_000, parameters=parameters, baseline=baseline, random_seed=1
        )
        assert (d.y == -1).sum() / 1000 == pytest.approx(percent, abs=0.45)


def test_the_sine_bump_is_that_of_the_reference_data():
    def effects(d):
        a, b = np.sqrt(3) / 2 + np.array([-1.645, 1.645]) / np.sqrt(12)
        bump = np.sin(np.pi * ((d.x1 + d.x2 + d.x3) / np.sqrt(3) - a) / (b - a))
        return (np.log(d.true_mean) - 1 - bump).groupby(d.group)

    ours = effects(bl.simulate.sine_bump(2000, 3, random_seed=1))
    assert max(ours.std().max(), effects(data("sine_bump")).std().max()) < 1e-3
    assert ours.mean().var() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({}, 2),
        ({"dispersion": 0.5}, 4),
        ({"dispersion": 0.5, "mixing": "lognormal"}, 4),
        ({"trials": 10, "dispersion": 0.25}, 1.6 * (1 + 9 * 0.2)),
        ({"zero_inflation": 0.2}, 1.6 * (1 + 0.2 * 2)),
    ],
)
def test_counts_have_their_variance(options, variance):
    y = bl.simulate.counts(200_000, random_seed=1, **options).y
    assert y.var() == pytest.approx(variance, rel=0.03)


def _recovers(fit, d):
    truth = pd.Series(d.attrs["truth"])
    return ((fit.params[truth.index] - truth).abs() < 4 * fit.bse[truth.index]).all()


def test_a_joint_model_recovers_the_truth():
    options = {"subject": "subject", "time": "time"}
    d = bl.simulate.joint(random_seed=1)
    assert _recovers(
        bl.JointModel("y ~ 0 + x1 + x2", d, variance="~ 0 + x1 + x2", **options).fit(), d
    )
    d = bl.simulate.varying_coefficients(random_seed=1)
    mean = "y ~ 0 + sqrt(time) + x:sin(6.283185307179586 * time) + z1 + z2"
    variance = "~ 0 + sin(3.14159265 * time) + x:cos(3.14159265 * time) + z1 + z2"
    assert _recovers(bl.JointModel(mean, d, variance=variance, **options).fit(), d)


def test_a_glm_recovers_the_truth():
    d = bl.simulate.selection(3000, zero_inflation=0.2, effect=0.1, random_seed=1)
    model = bl.GLM("y ~ x1 + x2 + x3 + x4", d, family="poisson", zero_inflation="~ 1")
    assert _recovers(model.fit(), d)
    d = bl.simulate.sparse_binomial(3000, link="cloglog", random_seed=1)
    assert _recovers(
        bl.GLM("y ~ x", d, family="binomial", link="cloglog", trials="trials").fit(), d
    )
