"""PyMC's own functions on every model's graph and draws."""

import numpy as np
import pytensor
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.core.flat import FlatModel
from bayeslong.engine import compat
from bayeslong.errors import OptionError
from tests.input.examples import EXAMPLES, panel
from tests.support import uncompiled

az, pm = compat.arviz(), compat.pymc()
SLOPES = "y ~ x + s(z, knots=3) + (x | id)"
MODELS = {name: (lambda frame, x=example: x.model(frame)) for name, example in EXAMPLES.items()}
MODELS["correlated slopes"] = lambda frame: bl.GLMM(SLOPES, frame)
MODELS["ordinal ALR"] = lambda frame: bl.ALR(
    "grade ~ x", frame, subject="id", time="t", logit="ordinal", lags=2
)
QUIET = {"progressbar": False}

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayeslong.errors.BayeslongWarning"),
    pytest.mark.usefixtures("in_python"),
]


@pytest.fixture
def in_python():
    with uncompiled():
        yield


def frame():
    rows = panel()
    noise = np.random.default_rng(0).normal(size=(2, len(rows)))
    return rows.assign(z=noise[0], grade=np.digitize(rows.x + noise[1], [-0.5, 0.5]))


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def posterior(name):
    return MODELS[name](frame()).fit().laplace(60, random_seed=1, log_prior=True)


def response_of(graph):
    if not graph.observed_RVs:
        pytest.skip("An empirical likelihood has no observed variable.")
    return graph.observed_RVs[0].name


def pymc_log_likelihood(posterior, graph):
    """By row, at the first three draws."""
    few = compat.container(
        {"posterior": compat.datasets(posterior.idata)["posterior"].isel(draw=range(3))}
    )
    logs = pm.stats.compute_log_likelihood(few, model=graph, extend_inferencedata=False, **QUIET)
    return logs[response_of(graph)].to_numpy()[0]


def test_the_draws_hold_every_free_variable_and_all_the_data(posterior):
    graph, groups = posterior.model.pymc_model, compat.datasets(posterior.idata)
    assert {x.name for x in graph.free_RVs} <= set(groups["posterior"])
    assert groups["posterior"].attrs["inference_method"] == "laplace"
    for data_name, values in groups["constant_data"].items():
        np.testing.assert_array_equal(graph[data_name].get_value(), values)


def test_the_tape_equals_pytensor_s_own_function(posterior):
    target = FlatModel(posterior.model._sampler.graph).target
    theirs = pytensor.function([target.point], [target.log_density, target.gradient])
    point = target.start + 0.1 * np.random.default_rng(0).normal(size=len(target.start))
    for ours, expected in zip(target.density()(point), theirs(point), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-8)


def test_pymc_s_density_is_the_sampler_s_but_for_the_coordinates(posterior):
    graph, groups = posterior.model.pymc_model, compat.datasets(posterior.idata)
    few = compat.container({"posterior": groups["posterior"].isel(draw=range(3))})
    priors = pm.stats.compute_log_prior(few, model=graph, extend_inferencedata=False, **QUIET)
    for variable, ours in groups["log_prior"].items():
        np.testing.assert_allclose(priors[variable], ours[:, :3], rtol=1e-6, atol=1e-6)
    assert np.isfinite(graph.compile_logp()(graph.initial_point()))
    if graph.observed_RVs:
        ours = groups["log_likelihood"][response_of(graph)][0, :3]
        np.testing.assert_allclose(pymc_log_likelihood(posterior, graph), ours, atol=1e-8)


def test_posterior_predictive_draws_come_from_the_posterior(posterior):
    graph, groups = posterior.model.pymc_model, compat.datasets(posterior.idata)
    response = response_of(graph)
    new = pm.sample_posterior_predictive(posterior.idata, graph, random_seed=1, **QUIET)
    theirs, ours = new["posterior_predictive"][response], groups["posterior_predictive"][response]
    assert abs(theirs.mean() - ours.mean()) < 0.1 * ours.std()
    assert 0.85 < theirs.std() / ours.std() < 1.15


def test_setting_the_data_gives_the_likelihood_of_other_covariates(name, posterior):
    graph, draw = posterior.model.pymc_model, posterior.draws.iloc[0]
    response_of(graph)
    variable = "index_design" if "index_design" in graph.named_vars else "mean_design"
    before, design = pymc_log_likelihood(posterior, graph), graph[variable].get_value()
    pm.set_data({variable: design[::-1]}, model=graph)
    try:
        after = pymc_log_likelihood(posterior, graph)
        with pytest.raises(OptionError, match=f"changed '{variable}'"):
            posterior.model.sample()
    finally:
        pm.set_data({variable: design}, model=graph)
    assert after.sum() < before.sum() - 1
    if name in ("GLM", "JointModel", "MMRM"):
        rows = frame()
        other = MODELS[name](rows.assign(**{x: rows[x].to_numpy()[::-1] for x in ("x", "arm")}))
        assert after[0].sum() == pytest.approx(other.loglike(draw))


def test_new_rows_are_predicted_after_set_data():
    model = bl.GLMM("y ~ x + (1 | id)", frame())
    posterior, graph = model.fit().laplace(300, random_seed=1), model.pymc_model
    new = {"mean_design": [[1, 0.0], [1, 10.0]], "id_index": [3, 3], "y_data": [0.0, 0.0]}
    pm.set_data(new, model=graph, coords={"row": [0, 1]})
    drawn = pm.sample_posterior_predictive(posterior.idata, graph, random_seed=1, **QUIET)
    subject = graph.coords["id"][3]
    expected = posterior.predict(frame().head(2).assign(x=[0.0, 10.0], id=subject))["mean"]
    means = drawn["posterior_predictive"]["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, expected, atol=0.3 * model.fit().sigma)


@pytest.mark.parametrize(("variable", "value"), [("group_sd", [1e-6, 5.0]), ("group_corr", [0.99])])
def test_do_on_a_variance_parameter_reaches_the_effects(variable, value):
    graph = bl.GLMM("y ~ x + (x | id)", frame()).pymc_model
    fixed = {"group_sd": np.ones(2), "group_corr": np.zeros(1), variable: np.array(value)}
    effects = np.vstack(pm.draw(pm.do(graph, fixed)["id_effects"], 20, random_seed=1))
    np.testing.assert_allclose(effects.std(axis=0), fixed["group_sd"], rtol=0.1)
    assert np.corrcoef(effects.T)[0, 1] == pytest.approx(fixed["group_corr"][0], abs=0.15)


@pytest.mark.parametrize("options", [{"lags": 2}, {"history": "split"}, {"history": "each"}])
def test_observing_another_series_moves_its_history_too(options):
    rows = frame().assign(state=lambda x: 1 * (x.grade > 0))
    other = rows.assign(state=np.where(rows.t == rows.t.min(), rows.state, 1 * (rows.z > 0)))
    model, twin = (bl.ALR("state ~ x", x, subject="id", time="t", **options) for x in (rows, other))
    graph = pm.observe(model.pymc_model, {"state": twin.modelled_responses().to_numpy(float)})
    fit = model.fit()
    logp = graph.compile_fn(graph.datalogp, inputs=graph.value_vars)(fit.point)
    assert logp == pytest.approx(twin.loglike(fit.params))


def test_log_priors_are_the_stated_densities():
    priors = {"x": pm.Laplace.dist(1, 2), "Intercept": pm.HalfNormal.dist(30)}
    priors |= {"sd": pm.Exponential.dist(0.5), "corr": pm.Uniform.dist(-1, 1)}
    rows = frame().assign(y=lambda x: x.y + 10)
    posterior = bl.GLMM("y ~ x + (x | id)", rows, priors=priors).fit().laplace(5, 1, log_prior=True)
    draw, logs = (posterior.idata[x].isel(chain=0, draw=0) for x in ("posterior", "log_prior"))
    (intercept, slope), sd, (corr,) = (
        draw[x].values for x in ("mean_coef", "group_sd", "group_corr")
    )
    expected = stats.halfnorm.logpdf(intercept, scale=30) + stats.laplace.logpdf(slope, 1, 2)
    assert float(logs["mean_coef"]) == pytest.approx(expected)
    # The covariance (a^2, b^2, r a b) of standard deviations a and b has the Jacobian 4 a^2 b^2.
    expected = stats.expon.logpdf(sd, scale=2).sum() - np.log(2) - np.log(4 * (sd**2).prod())
    assert float(logs["group_covariance"]) == pytest.approx(expected)
    covariance = np.outer(sd, sd) * np.array([[1, corr], [corr, 1]])
    expected = stats.multivariate_normal(cov=covariance).logpdf(draw["id_effects"]).sum()
    assert float(logs["id_effects"]) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["correlated slopes", "ordinal ALR", "SingleIndexModel"])
def test_each_transform_has_the_jacobian_that_it_states(kind):
    sampler = MODELS[kind](frame())._sampler
    flat, graph = FlatModel(sampler.graph), sampler.graph.model
    tape = flat.tape([sum(flat.log_jacobians.values()), *graph.free_RVs])

    def values(point):
        return np.concatenate(tape(point)[1:], axis=None)

    point = flat.start + 0.3 * np.random.default_rng(0).normal(size=len(flat.start))
    steps = 1e-5 * np.eye(len(point))
    jacobian = np.array([values(point + x) - values(point - x) for x in steps]) / 2e-5
    ends = np.cumsum([np.size(x) for x in tape(point)[1:]])
    volume, row = 0.0, 0
    for variable, columns in zip(
        graph.free_RVs, np.split(jacobian, ends[:-1], axis=1), strict=True
    ):
        size = columns.shape[1] - (variable.name == "index_coef")  # it lies on a sphere
        volume += np.log(np.linalg.svd(columns[row : row + size], compute_uv=False)).sum()
        row += size
    assert float(tape(point)[0]) == pytest.approx(volume, abs=1e-4)
