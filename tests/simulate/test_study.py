import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.errors import EstimationError, FileError, InferenceWarning, OptionError


def sample(rng, n=10, shift=0.0):
    return rng.normal(shift, size=n)


def t_test(y):
    test = stats.ttest_1samp(y, 0.0)
    lower, upper = test.confidence_interval()
    actual = {"estimate": y.mean(), "se": stats.sem(y), "lower": lower, "upper": upper}
    return {"mean": actual | {"pvalue": test.pvalue}}


def average(y):
    return y.mean()


def poisson(data):
    return bl.GLM("y ~ x1 + x2", data, family="poisson").fit()


@pytest.fixture(scope="module")
def powers():
    return bl.study(
        sample,
        t_test,
        settings={"shift": [0.0, 0.8]},
        truth=lambda shift: {"mean": shift},
        replicates=600,
        random_seed=1,
    )


@pytest.fixture(scope="module")
def fit():
    return poisson(bl.simulate.regression(200, random_seed=1))


def test_rates_agree_with_the_theory_of_the_t_test(powers):
    null, other = (row for _, row in powers.summary().iterrows())
    cut = stats.t.ppf(0.975, 9)
    power = stats.nct.sf(cut, 9, 0.8 * np.sqrt(10))
    assert abs(null.rejection - 0.05) < 3 * null.rejection_mcse
    assert abs(other.rejection - power) < 3 * other.rejection_mcse
    assert other.rejection_mcse == pytest.approx(np.sqrt(power * (1 - power) / 600), rel=0.05)
    assert null.coverage == pytest.approx(1 - null.rejection)
    assert abs(other.bias) < 3 * other.bias_mcse
    assert other.bias_mcse == pytest.approx(np.sqrt(1 / 6000), rel=0.1)
    assert abs(other.rmse - np.sqrt(0.1)) < 3 * other.rmse_mcse
    assert len(powers.frame) == 1200


def test_the_plot_shows_the_summary(powers):
    line = powers.plot().lines[0]
    assert list(line.get_ydata()) == list(powers.summary()["rejection"])
    assert "600 replicates of 2 settings, 0 failed" in repr(powers)
    with pytest.raises(OptionError, match="shift"):
        powers.plot("shfit")


def test_results_depend_on_neither_the_workers_nor_the_other_settings():
    options = {"replicates": 12, "random_seed": 3}
    serial = bl.study(sample, average, settings={"n": [3, 5]}, **options).frame
    parallel = bl.study(sample, average, settings={"n": [3, 5]}, n_jobs=2, **options).frame
    alone = bl.study(sample, average, settings={"n": 5}, **options).frame
    pd.testing.assert_frame_equal(serial, parallel, check_exact=True)
    assert list(serial["estimate"][12:]) == list(alone["estimate"])


def test_failures_are_counted_even_when_a_whole_setting_fails():
    def fragile(y, least):
        if y[0] < least:
            raise RuntimeError("too low")
        return y[0]

    with pytest.warns(InferenceWarning, match="of 80 replicates failed.*too low"):
        result = bl.study(sample, fragile, settings={"least": [0, 9]}, replicates=40, random_seed=1)
    first = bl.study(sample, lambda y: y[0], replicates=40, random_seed=1).frame["estimate"]
    assert list(result.summary()["failed"]) == [(first < 0).sum(), 40]
    assert len(result.failures) == (first < 0).sum() + 40
    with pytest.raises(EstimationError, match="Return a fit"):
        bl.study(sample, lambda y: "text", replicates=2)


def test_an_unconverged_fit_is_a_failure_and_a_missing_number_is_counted():
    def separated(y):
        data = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 0, 1, 1]})
        return bl.GLM("y ~ x", data, family="binomial").fit()

    with pytest.raises(EstimationError, match="did not converge"):
        bl.study(sample, separated, replicates=1)
    result = bl.study(
        sample,
        lambda y: {"estimate": y[0], "pvalue": 0.01 if y[0] > 0 else np.nan},
        replicates=30,
        random_seed=1,
    )
    assert result.summary()["incomplete"].item() == (result.frame["estimate"] <= 0).sum()


def test_a_design_brings_its_truth():
    result = bl.study(
        bl.simulate.regression,
        lambda data: {"glm": (fit := poisson(data)), "wald": fit.test("x2")},
        settings={"effect": [0.25]},
        replicates=3,
        random_seed=1,
    )
    table = result.summary().loc[0.25]
    assert list(table.index) == ["glm: Intercept", "glm: x1", "glm: x2", "wald"]
    assert list(table["truth"][:3]) == [1, -1, 0.25]


def test_a_fit_generates_the_same_study_with_or_without_an_analysis(fit):
    options = {"settings": {"x2": [0.0, 0.5]}, "replicates": 15, "random_seed": 2}
    refitted, analysed = bl.study(fit, **options), bl.study(fit, poisson, **options)
    pd.testing.assert_frame_equal(refitted.frame, analysed.frame, atol=1e-6)
    row = refitted.summary().loc[0.5, "x2"]
    assert row.truth == 0.5
    assert abs(row["mean"] - 0.5) < 4 * row.mean_mcse


@pytest.mark.parametrize(
    ("left", "family"),
    [("log(size)", "gaussian"), ("cbind(y, no)", "binomial"), ("sick", "binomial")],
)
def test_a_response_that_is_not_a_plain_column_is_written_back(left, family):
    data = bl.simulate.regression(80, family="binomial", trials=5, random_seed=1)
    data = data.assign(size=data.y + 1, no=5 - data.y, sick=np.where(data.y > 3, "yes", "no"))

    def analyze(data):
        return bl.GLM(f"{left} ~ x1", data, family=family).fit()

    fit, options = analyze(data), {"replicates": 2, "random_seed": 1}
    ours, direct = bl.study(fit, analyze, **options), bl.study(fit, **options)
    np.testing.assert_allclose(ours.frame["estimate"], direct.frame["estimate"], atol=1e-6)


def test_a_response_that_cannot_be_written_back_is_refused():
    fit = bl.GLM("sqrt(y) ~ x1", bl.simulate.regression(random_seed=1)).fit()
    with pytest.raises(EstimationError, match="column of its own"):
        bl.study(fit, lambda data: data.y.mean(), replicates=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settings": {"shfit": [1]}}, "Did you mean 'shift'"),
        ({"settings": {"n": []}}, "no values"),
        ({"settings": {"n": [3, 3]}}, "twice"),
        ({"settings": [{"n": 3}, {"shift": 1}]}, "same names"),
        ({"settings": {"name": [1]}}, "Rename"),
        ({"replicates": 0}, "replicates"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_seed": -1}, "random_seed"),
        ({"truth": 3}, "by name"),
        ({"generate": lambda: 1}, "random_seed or rng"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        bl.study(**{"generate": sample, "analyze": average} | options)


class Interrupted:
    def __init__(self, after=None):
        self.after, self.calls = after, 0

    def __call__(self, y):
        if self.calls == self.after:
            raise KeyboardInterrupt
        self.calls += 1
        return y.mean()


def test_an_interrupted_study_loses_only_the_replicate_under_way(tmp_path):
    path = tmp_path / "new" / "study.jsonl"
    options = {"settings": {"n": [3, 5]}, "replicates": 10}
    with pytest.raises(KeyboardInterrupt):
        bl.study(sample, Interrupted(13), checkpoint=path, random_seed=5, **options)
    with path.open("a") as file:
        file.write('{"setting": "cut sho')
    resumed = bl.study(sample, rest := Interrupted(), checkpoint=path, **options)
    assert rest.calls == 7 + 2  # and one check of each setting
    whole = bl.study(sample, average, random_seed=5, **options)
    pd.testing.assert_frame_equal(resumed.frame, whole.frame, check_exact=True)
    assert len([json.loads(line) for line in path.read_text().splitlines()]) == 21


def test_a_checkpoint_of_something_else_is_refused_and_kept(tmp_path):
    path = tmp_path / "study.jsonl"
    bl.study(sample, average, replicates=3, random_seed=1, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(FileError, match="another random_seed"):
        bl.study(sample, average, replicates=3, random_seed=2, checkpoint=path)
    with pytest.raises(FileError, match="has changed"):
        bl.study(sample, np.median, replicates=5, checkpoint=path)
    assert path.read_bytes() == before
    path.write_text("x,y\n1,2")
    with pytest.raises(FileError, match="not a study's checkpoint"):
        bl.study(sample, average, checkpoint=path)
    assert path.read_text() == "x,y\n1,2"


def test_a_contrast_gives_the_outcomes_of_the_coefficient_that_it_equals():
    def analyze(data):
        fit = bl.GLM("y ~ treatment", data).fit()
        return {"fit": fit, "arms": fit.means("treatment").contrast()}

    study = bl.study(bl.simulate.clinical_trial, analyze, replicates=3, progressbar=False)
    rows = study.frame.set_index("name")[["estimate", "se", "lower", "upper", "pvalue"]]
    np.testing.assert_allclose(rows.loc["arms: 1 - 0"], rows.loc["fit: treatment"], rtol=1e-6)
