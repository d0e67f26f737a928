import datetime as dt
import json
import pickle
import uuid
import warnings
import zipfile
from dataclasses import replace
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import bayeslong as bl
from bayeslong.engine import compat
from bayeslong.errors import BayeslongError, BayeslongWarning, DataError, FileError
from bayeslong.storage import archive as storage_file
from bayeslong.storage.values import Encoder, decode
from tests.input.examples import EXAMPLES, fitted, panel

pytestmark = pytest.mark.filterwarnings("ignore:.*every subject counts as new")

TERMS = "poly(x, 2) + C(arm, Treatment('q')) + s(years, knots=2, penalty=1)"


@cache
def posterior(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeslongWarning)  # too few draws to be relied on
        return fitted(name).laplace(50, random_seed=1)


def reloaded(result, path, **options):
    result.save(path, **options)
    return bl.load(path)


def new_rows():
    return panel().iloc[4:12].assign(id=["new a"] * 4 + ["new b"] * 4)


def assert_same_report(actual, fit):
    assert type(actual) is type(fit)
    assert repr(actual.summary()) == repr(fit.summary())
    assert repr(actual.model) == repr(fit.model)
    assert_series_equal(actual.params, fit.params, check_exact=True)
    assert_frame_equal(actual.cov_params(), fit.cov_params(), check_exact=True)
    one, other = (x.predict(new_rows(), interval="confidence") for x in (actual, fit))
    assert_frame_equal(one, other, check_exact=True)


@pytest.mark.filterwarnings("ignore:.*overfitting pushes")
def test_a_loaded_or_unpickled_fit_is_the_same_fit(name, data, path):
    fit = EXAMPLES[name].fit(data.iloc[::-1].set_index(data.id + "!"), TERMS)
    for actual in (reloaded(fit, path), pickle.loads(pickle.dumps(fit))):
        assert_same_report(actual, fit)
        assert_series_equal(actual.predict(), fit.predict(), check_exact=True)
        assert_series_equal(actual.predict(data), fit.predict(data), check_exact=True)
        assert_series_equal(actual.residuals(), fit.residuals(), check_exact=True)
        assert_frame_equal(actual.simulate(random_seed=1), fit.simulate(random_seed=1))
        assert_frame_equal(actual.spline("s(years)"), fit.spline("s(years)"), check_exact=True)
    assert_allclose(actual.model.fit().params, fit.params, rtol=1e-8, atol=1e-10)


def test_a_loaded_or_unpickled_posterior_is_the_same_posterior(name, path):
    draws = posterior(name)
    for actual in (reloaded(draws, path), pickle.loads(pickle.dumps(draws))):
        assert repr(actual) == repr(draws)
        assert type(actual.idata) is type(draws.idata)
        groups = compat.datasets(actual.idata)
        assert list(groups) == list(compat.datasets(draws.idata))
        assert all(x.identical(groups[k]) for k, x in compat.datasets(draws.idata).items())
        assert_frame_equal(actual.summary(), draws.summary(), check_exact=True)
        assert_frame_equal(actual.predict(), draws.predict(), check_exact=True)
        assert repr(actual.check()) == repr(draws.check())


def contents(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        yield value
        for item in value:
            yield from contents(item)


def assert_no_rows_or_ids(path):
    content, arrays = storage_file.read(path)
    assert "patient" not in json.dumps(content) + "".join(str(x.tolist()) for x in arrays)
    sizes = {size for x in arrays for size in x.shape} | {len(x) for x in contents(content)}
    assert not sizes & {40, 120, 160}  # the numbers of subjects, transitions and rows
    assert '"bent"' not in json.dumps(content) or content["model"] == "SingleIndexModel"


def test_a_fit_without_data_holds_no_rows_or_ids_and_still_predicts(name, path):
    fit = fitted(name)
    actual = reloaded(fit, path, data=False)
    assert_no_rows_or_ids(path)
    assert_same_report(actual, fit)
    for needs_rows in (actual.predict, actual.residuals, actual.simulate, actual.model.fit):
        with pytest.raises(DataError, match="data=False"):
            needs_rows()
    assert_same_report(pickle.loads(pickle.dumps(actual)), fit)
    assert_same_report(reloaded(actual, path), fit)


def test_a_posterior_without_data_holds_no_rows_or_ids_and_still_predicts(name, path):
    draws = posterior(name)
    actual = reloaded(draws, path, data=False)
    assert_no_rows_or_ids(path)
    assert set(compat.datasets(actual.idata)) == {"posterior"}
    assert_frame_equal(actual.summary(), draws.summary(), check_exact=True)
    assert_frame_equal(actual.predict(new_rows()), draws.predict(new_rows()), check_exact=True)
    with pytest.raises(BayeslongError, match="no LOO"):
        actual.loo()


def test_variables_and_groups_that_the_user_added_by_row_are_not_shared(path):
    draws = posterior("GLM")
    groups = compat.datasets(draws.idata)
    groups["posterior"] = groups["posterior"].assign(mu=groups["log_likelihood"]["count"])
    groups["constant_data"] = groups["observed_data"]
    extended = pickle.loads(pickle.dumps(draws))
    extended.idata = compat.container(groups)
    assert "mu" in reloaded(extended, path).idata["posterior"]
    assert "mu" not in reloaded(extended, path, data=False).idata["posterior"]
    assert_no_rows_or_ids(path)


def test_ids_that_name_coefficients_are_not_shared(path):
    data = panel(6, 12)
    fit = bl.JointModel("y ~ C(id)", data, subject="id", time="t", correlation="~ 1").fit()
    with pytest.raises(FileError, match="'id' is a term of the model"):
        fit.save(path, data=False)
    assert not path.exists()


def test_the_transforms_of_a_response_are_kept(data, path):
    fit = EXAMPLES["JointModel"].fit(data, response="scale(y)")
    asked = {"new": data.iloc[[3]], "history": data.head(3)}
    assert_frame_equal(reloaded(fit, path, data=False).forecast(**asked), fit.forecast(**asked))


class Tag:
    def __str__(self):
        return "tag"


DATES = pd.date_range("2024-03-29", periods=4, tz="Europe/Paris", name="day")
INDEXES = [
    pd.RangeIndex(10, 2, -2, name="n"),
    pd.Index([0.5, np.nan, np.inf, 0.5]),
    pd.Index(["a", None, "é", "\ud800"], dtype=object),
    pd.Index(["a", None, "b", "c"], dtype="string"),
    pd.Index([1, None, 2**62, 3], dtype="Int64"),
    pd.Index([1, None, 2, 3], dtype="int32[pyarrow]"),
    pd.Index([1, "a", (2, "b"), 2**70]),
    pd.Index([dt.date(2024, 1, 2), Decimal("1.5"), uuid.UUID(int=5), b"\xff"]),
    pd.CategoricalIndex(["b", "a", None, "b"], ["b", "a", "c"], ordered=True),
    DATES,
    DATES.tz_localize(None).as_unit("s"),
    DATES - DATES[0],
    pd.period_range("2024-01", periods=4, freq="M"),
    pd.interval_range(0, 4),
    pd.MultiIndex.from_arrays([["a", "a", None, "b"], DATES], names=[0, "day"]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_the_callers_index_comes_back(index, path):
    frame = pd.DataFrame({"y": [1.0, 2.0, np.nan, 4.0]}, index)
    fit = bl.GLM("y ~ 1", frame).fit()
    assert_series_equal(reloaded(fit, path).residuals(), fit.residuals(), check_index_type=True)


def test_a_label_of_an_unknown_type_comes_back_as_text(path):
    fit = bl.GLM("y ~ 1", pd.DataFrame({"y": [1.0, 2.0]}, [Tag(), 1])).fit()
    assert list(reloaded(fit, path).predict().index) == ["tag", 1]


@pytest.mark.parametrize(
    "convert",
    [
        lambda k: 2**62 + k,
        lambda k: k / 4,
        lambda k: uuid.UUID(int=k),
        lambda k: dt.date(2024, 1, 1) + dt.timedelta(k),
    ],
)
def test_ids_of_any_type_keep_their_effects(data, path, convert):
    data["id"] = [convert(int(label[-2:])) for label in data.id]
    actual = reloaded(EXAMPLES["GLMM"].fit(data), path)
    assert_allclose(actual.predict(data.tail(6)), fitted("GLMM").predict().tail(6), rtol=1e-6)


def test_dates_count_from_the_same_origin(data, path):
    data["day"] = pd.Timestamp("2024-03-29", tz="Europe/Paris") + pd.to_timedelta(data.years, "D")
    fit = bl.GLM("y ~ day", data).fit()
    assert_allclose(reloaded(fit, path, data=False).predict(data.tail(1)), fit.predict().tail(1))


def test_a_fit_on_its_boundary_is_written_as_strict_json(path):
    with pytest.warns(BayeslongWarning):
        fit = bl.GLM("y ~ 1", {"y": [1, 2, 3]}, family="poisson", zero_inflation="~ 1").fit()
    odd = {"$": [np.nan, -np.inf], "by": {1: np.float32(0.5), (1, 2): None}}
    fit = type(fit)(fit.model, replace(fit.estimate, extras=fit.estimate.extras | odd))
    actual = reloaded(fit, path)
    assert actual.params["zero~Intercept"] == -np.inf
    assert repr(actual.estimate.extras) == repr(fit.estimate.extras)
    json.loads(zipfile.ZipFile(path).read("content.json"), parse_constant=pytest.fail)


def test_tables_among_a_models_results_come_back():
    frame = pd.DataFrame({"a": [1, 2], 3: ["x", None], "c": pd.Categorical(["u", "v"])}, ["i", "j"])
    encoder = Encoder()
    actual = decode(json.loads(json.dumps(encoder([frame, frame.a]))), encoder.arrays)
    assert_frame_equal(actual[0], frame)
    assert_series_equal(actual[1], frame.a)


def test_pymc_priors_are_saved_by_name(data, path):
    pm = compat.pymc()
    priors = {
        "x": pm.Truncated.dist(pm.StudentT.dist(3, mu=0.1, sigma=0.3), lower=-1),
        "arm": pm.Gamma.dist(3, 7),
        "Intercept": pm.Normal.dist(0.3, tau=9),
    }
    fit = EXAMPLES["GLM"].fit(data, priors=priors)
    for actual in (reloaded(fit, path), pickle.loads(pickle.dumps(fit))):
        assert_allclose(actual.model.fit().params, fit.params, rtol=1e-7)
    written = storage_file.read(path)[0]["state"]["priors"]
    assert written["arm"]["arguments"] == pytest.approx({"alpha": 3, "beta": 7})


def test_every_listed_distribution_comes_back():
    from bayeslong.storage import distributions as storage_priors

    values = {"lower": 0.1, "c": 1.5, "upper": 3.0, "mu": 0.7, "alpha": 1.2, "beta": 2.5}
    for distribution, *keys in storage_priors._DISTRIBUTIONS.values():
        arguments = {key: values.get(key, 2.0 + k) for k, key in enumerate(keys) if key}
        prior = getattr(compat.pymc(), distribution).dist(**arguments)
        entry = storage_priors.describe(prior)
        assert entry == {"distribution": distribution, "arguments": pytest.approx(arguments)}


def test_a_prior_that_has_no_name_must_be_passed_in(data, path):
    prior = compat.pymc().Moyal.dist(0.0, 1.0)
    fit = EXAMPLES["GLM"].fit(data, priors={"x": prior})
    with pytest.warns(BayeslongWarning, match=r"priors=\{'x': \.\.\.\}"):
        fit.save(path)
    with pytest.raises(FileError, match="prior for 'x'"):
        bl.load(path)
    assert_allclose(bl.load(path, priors={"x": prior}).model.fit().params, fit.params)
