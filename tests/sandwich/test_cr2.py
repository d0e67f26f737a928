"""CR2 against clubSandwich, against exact t tests, and under changes that must not matter."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import toeplitz

import bayeslong as bl
from bayeslong.errors import InferenceWarning, OptionError
from bayeslong.inference import cluster_blocks
from tests.peers import peer_cases
from tests.support import data

PEERS = peer_cases(__file__)
CURVE = "Reaction ~ Days + I(Days**2)"


def sleep():
    return data("sleepstudy").query("(Subject + Days) % 4 != 0").sample(frac=1, random_state=0)


def oats():
    return data("oats").drop([2, 16, 17, 39, 65])


def clustered(formula, frame, groups, **options):
    return bl.GLM(formula, frame, **options).fit(cov_type="cr2", groups=groups)


def with_dummies():
    with pytest.warns(InferenceWarning, match="single clusters determine them"):
        return clustered(f"{CURVE} + C(Subject)", sleep(), "Subject")


FITS = {
    "poisson": lambda: clustered(
        "y ~ lbase + trt + lage", data("epilepsy"), "subject", family="poisson"
    ),
    "gamma": lambda: clustered(CURVE, sleep(), "Subject", family="gamma", link="log"),
    "trials": lambda: clustered(
        "incidence ~ C(period)", data("cbpp"), "herd", family="binomial", trials="size"
    ),
    "dummies": with_dummies,
    "slopes": lambda: bl.GLMM(f"{CURVE} + (Days | Subject)", sleep()).fit(
        method="reml", cov_type="cr2"
    ),
    "ar1": lambda: bl.GEE(
        CURVE, sleep(), subject="Subject", time="Days", correlation=toeplitz(0.6 ** np.arange(10))
    ).fit(cov_type="cr2"),
    "exchangeable": lambda: bl.GEE(
        "grain ~ variety", oats(), subject="block", correlation=1.05 * np.eye(12) - 0.05
    ).fit(cov_type="cr2"),
    "nested": lambda: bl.GLMM("grain ~ variety + nitrogen + (1 | block / variety)", oats()).fit(
        method="reml", cov_type="cr2"
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_errors_df_and_joint_tests_are_clubsandwich_s(name):
    fit, peer = FITS[name](), PEERS[name]
    first = slice(len(peer["se"]))
    assert fit.bse.iloc[first].tolist() == pytest.approx(peer["se"], rel=1e-4)
    assert fit.df.iloc[first].tolist() == pytest.approx(peer["df"], rel=1e-4)
    joint = fit.test(list(fit.params.index[1:3]))
    assert (joint.statistic, joint.df_denominator) == pytest.approx(
        (peer["F"], peer["df_F"]), rel=1e-4
    )
    assert joint.pvalue == pytest.approx(peer["p"], rel=2e-3)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_a_gee_s_correction_is_that_of_its_correlation_held_fixed(correlation):
    options = {"subject": "subject", "time": "period", "family": "poisson", "weights": "period"}
    frame = data("epilepsy").query("(subject + period) % 5 != 0")
    fit = bl.GEE("y ~ lbase + trt", frame, correlation=correlation, **options).fit(cov_type="cr2")
    held = fit.model.rebuilt(correlation=fit.correlation()).fit(cov_type="cr2")
    np.testing.assert_allclose([fit.bse, fit.df], [held.bse, held.df], 1e-6)


def test_balanced_clusters_give_the_t_test_of_their_means(tmp_path):
    frame = data("sleepstudy").assign(arm=lambda x: x["Subject"].rank(method="dense") % 2)
    means = frame.groupby("Subject")[["Reaction", "arm"]].mean()
    exact = stats.ttest_ind(*(means["Reaction"][means["arm"] == k] for k in (1, 0)))
    for fit in (
        clustered("Reaction ~ arm", frame, "Subject"),
        bl.GEE("Reaction ~ arm", frame, subject="Subject").fit(cov_type="cr2"),
        bl.GLMM("Reaction ~ arm + (1 | Subject)", frame).fit(cov_type="cr2"),
    ):
        fit.save(tmp_path / "fit.bl", data=False)
        for each in (fit, bl.load(tmp_path / "fit.bl")):
            assert each.df["arm"] == pytest.approx(16)
            assert each.test("arm").pvalue == pytest.approx(exact.pvalue)
            assert each.conf_int().loc["arm"].tolist() == pytest.approx(exact.confidence_interval())


def test_an_interval_of_a_prediction_has_its_own_df():
    """In one arm, the mean of the clusters' means has the one-sample t interval."""
    frame = data("sleepstudy").assign(arm=lambda x: 1.0 * (x["Subject"] < 331))
    means = frame[frame["arm"] == 1].groupby("Subject")["Reaction"].mean()
    band = clustered("Reaction ~ arm", frame, "Subject").predict(
        pd.DataFrame({"arm": [1.0]}), interval="confidence"
    )
    exact = stats.ttest_1samp(means, 0).confidence_interval()
    assert band[["lower", "upper"]].iloc[0].tolist() == pytest.approx(exact)


@pytest.mark.parametrize("terms", ["", " + (1 | Subject)"])
def test_weights_act_as_repeated_rows(terms):
    frame = sleep().assign(w=lambda x: 1 + (x["Days"] + x["Subject"]) % 3)
    kind, options = (bl.GLMM, {}) if terms else (bl.GLM, {"groups": "Subject"})
    weighted = kind(CURVE + terms, frame, weights="w").fit(cov_type="cr2", **options)
    repeated = kind(CURVE + terms, frame.loc[frame.index.repeat(frame["w"])])
    repeated = repeated.fit(cov_type="cr2", **options)
    assert weighted.bse[:3].tolist() == pytest.approx(repeated.bse[:3].tolist(), rel=1e-5)
    assert weighted.df[:3].tolist() == pytest.approx(repeated.df[:3].tolist(), rel=1e-5)


def sites(count, size, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"site": np.arange(count * size) // size})
    frame["id"], frame["x"] = frame.index // 4, rng.normal(size=len(frame))
    frame["z"] = rng.normal(size=count)[frame["site"]]
    effects = rng.normal(size=count)[frame["site"]] + rng.normal(size=len(frame))[frame["id"]]
    return frame.assign(
        count=rng.poisson(np.exp(frame["x"] + 0.3 * effects)),
        y=frame["x"] + effects + rng.normal(size=len(frame)),
    )


@pytest.mark.parametrize(
    "fit",
    [
        lambda x: clustered("count ~ x + z", x, "site", family="poisson"),
        lambda x: bl.GEE("count ~ x + z", x, subject="site", family="poisson").fit(cov_type="cr2"),
        lambda x: bl.GLMM("y ~ x + z + (1 | site / id)", x).fit(cov_type="cr2"),
    ],
)
def test_projecting_large_clusters_changes_nothing(fit, monkeypatch):
    frame = sites(6, 200)
    projected = fit(frame)
    monkeypatch.setattr(cluster_blocks, "_SMALL_CLUSTER", 200)
    whole = fit(frame)
    assert not projected.bse.equals(whole.bse)
    assert projected.bse.tolist() == pytest.approx(whole.bse.tolist(), rel=1e-8)
    assert projected.df.tolist() == pytest.approx(whole.df.tolist(), rel=1e-8)


def test_large_clusters_need_no_matrix_of_rows_by_rows():
    model = bl.GLM("count ~ x + z", sites(5, 6000), family="poisson")
    model.fit()
    tracemalloc.start()
    model.fit(cov_type="cr2", groups="site")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 5


def test_too_few_clusters_give_no_joint_test():
    frame = sites(4, 8).assign(visit=lambda x: x.index % 8)
    fit = clustered("y ~ C(visit)", frame, "site")
    assert fit.model.denominator_df(fit.estimate, np.eye(9)[1:3]) == pytest.approx((2, 2 / 3))
    assert np.isnan(fit.model.denominator_df(fit.estimate, np.eye(9)[1:6])).all()


def test_the_plain_sandwich_names_cr2_when_it_matters():
    for count, advised in ((12, True), (400, False)):
        frame = sites(count, 4)
        for fit in (
            bl.GEE("y ~ x", frame, subject="site").fit(),
            bl.GLM("y ~ x", frame).fit(cov_type="cluster", groups="site"),
        ):
            assert ("cov_type='cr2'" in " ".join(fit.notes)) == advised
    assert not bl.GEE("y ~ x", sites(12, 4), subject="site").fit(cov_type="cr2").notes


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda x: bl.GLMM("y ~ x + (1 | site) + (1 | visit)", x), {}, "'visit' are crossed"),
        (lambda x: bl.GLMM("count ~ x + (1 | site)", x, family="poisson"), {}, "use GEE"),
        (lambda x: bl.GLM("y ~ x", x), {}, "needs the name of the data's column of clusters"),
        (lambda x: bl.GLM("y ~ x", x, priors="default"), {"groups": "site"}, "posterior mode"),
        (
            lambda x: bl.GLM("count + 1 ~ x", x, family="truncated_poisson"),
            {"groups": "site"},
            "Use cov_type='cluster'",
        ),
    ],
)
def test_it_is_refused_where_it_has_no_meaning(model, options, message):
    frame = sites(10, 8).assign(visit=lambda x: x.index % 8)
    with pytest.raises(OptionError, match=message):
        model(frame).fit(cov_type="cr2", **options)
