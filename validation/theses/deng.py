"""The simulation tables of Deng (2001): tests of fit for sparse data, and score tests."""

from functools import partial

import bayeslong as bl
from validation.harness import Rejection
from validation.theses.table import Measure, Table

gof = bl.gof
#: The thesis' examples double every p-value, and multiply a Pearson variance by 1 - p/n.
TWO_SIDED = {"alternative": "two-sided"}
PEARSON = TWO_SIDED | {"df_adjusted": True}


def _rejections(labels):
    return {key: Measure(f"{x}, % rejected", Rejection(key), 100) for key, x in labels.items()}


def _sparse_rows(correlation):
    def generate(n, m, random_seed, link="logit"):
        return bl.simulate.sparse_binomial(
            n, trials=m, link=link, correlation=correlation, random_seed=random_seed
        )

    return generate


def _sparse_fit(data, link="logit"):
    return bl.GLM("y ~ x", data, family="binomial", link=link, trials="trials").fit()


def _tests_of_fit(data):
    fit = _sparse_fit(data)
    return {
        "X2": gof.modified_pearson(fit, modification="none", **PEARSON),
        "D": gof.modified_deviance(fit, modification="none", **TWO_SIDED),
        "D1*": gof.modified_deviance(fit, modification="scaled", **TWO_SIDED),
        "X*2": gof.modified_pearson(fit, **PEARSON),
        "D*": gof.modified_deviance(fit, **TWO_SIDED),
    }


def _sparse_scores(data, link):
    fit = _sparse_fit(data, link)
    return {f"Z{k}": gof.sparse_score(fit, version=k, **PEARSON) for k in (1, 2, 3)}


def _counts(n, mu, random_seed, omega=0.0, c=0.0, *, mixing="conjugate"):
    return bl.simulate.counts(
        n, mu=mu, dispersion=c, zero_inflation=omega, mixing=mixing, random_seed=random_seed
    )


def _successes(n, p, omega, random_seed):
    return bl.simulate.counts(
        n, mu=10 * p, trials=10, zero_inflation=omega, random_seed=random_seed
    )


def _score_test(test, family, **options):
    return lambda data: {"score": test(bl.GLM("y ~ 1", data, family=family, **options).fit())}


_zeros = partial(gof.zero_inflation, **TWO_SIDED)

_table = partial(Table, printed_replicates=10_000)
_fit_table = partial(
    _table,
    analyze=_tests_of_fit,
    measures=_rejections(
        {
            "X2": "Pearson X²",
            "D": "Deviance D",
            "D1*": r"Scaled deviance D₁\*",
            "X*2": r"Modified Pearson X\*²",
            "D*": r"Modified deviance D\*",
        }
    ),
    replicates=500,
)
_sparse_score_table = partial(
    _table,
    analyze=_sparse_scores,
    measures=_rejections({"Z1": "Z₁", "Z2": "Z₂", "Z3": "Z₃"}),
    representative=[{"alpha": 0.05, "m": 5, "n": 50, "link": "logit"}],
    replicates=600,
)
_score_table = partial(_table, measures={"score": Measure("% rejected", Rejection("score"), 100)})

_LOWER_POWER = """In this table and the next three, the lead of the modified deviance over the
other tests does not reproduce, and several of our powers are lower. The thesis does not state its
covariate, nor whether its simulated tests were two-sided, and its moments of the modified deviance
are wrong in its examples. One-sided tests, which are the library's default, close the gap for the
deviances in Table 3.3 but not in Table 3.5."""

TABLES = [
    _fit_table(
        "deng-3.1",
        "Levels of five tests of fit",
        design="""A logistic regression has n rows of m trials, and each statistic is standardised
        given the estimates and tested at the level alpha. The thesis says only that its covariate
        has a very strong effect; ours is evenly spaced, so that the probability runs from 0.05 to
        0.95. As in the thesis' worked examples, the tests are two-sided, and the variance of a
        Pearson statistic is multiplied by 1 − 2/n.""",
        generate=_sparse_rows(0.0),
        representative=[{"alpha": 0.05, "m": 5, "n": 50}],
        replicates=1000,
        reason="""The thesis finds the test of Pearson's X² conservative, and we find it near its
        level. We do not know why; the unstated covariate may be the cause.""",
    ),
    *(
        _fit_table(
            f"deng-{number}",
            f"Power of five tests of fit, at a correlation of {correlation}",
            design=f"""The design is that of Table 3.1, but the responses are beta-binomial, with a
            correlation of {correlation} between the trials of a row.""",
            generate=_sparse_rows(correlation),
            representative=[{"alpha": 0.05, "m": m, "n": n}],
            reason=_LOWER_POWER if number == "3.2" else "Table 3.2 gives the likely reasons.",
            smoke=False,
        )
        for number, correlation, m, n in (
            ("3.2", 0.05, 10, 50),
            ("3.3", 0.1, 5, 50),
            ("3.4", 0.15, 5, 20),
            ("3.5", 0.2, 10, 10),
        )
    ),
    _sparse_score_table(
        "deng-4.1",
        "Levels of three score tests for sparse data",
        design="""The design and the conventions are those of Table 3.1, with the logit or the
        complementary log-log link. The three statistics centre the modified Pearson statistic in
        different ways.""",
        generate=_sparse_rows(0.0),
    ),
    _sparse_score_table(
        "deng-4.2",
        "Power of three score tests for sparse data",
        design="The design is that of Table 4.1, with a correlation of 0.1 within a row.",
        generate=_sparse_rows(0.1),
        smoke=False,
    ),
    _score_table(
        "deng-5.1",
        "Test of excess zeros in Poisson counts",
        design="""There are n counts of mean mu, and each is replaced by zero with probability
        omega. The score test is two-sided, at the 5% level.""",
        generate=_counts,
        analyze=_score_test(_zeros, "poisson"),
        representative=[{"n": 100, "mu": 2, "omega": omega} for omega in (0, 0.1)],
    ),
    _score_table(
        "deng-5.2",
        "Test of excess zeros in binomial counts",
        design="The design is that of Table 5.1, with successes in 10 trials of probability p.",
        generate=_successes,
        analyze=_score_test(_zeros, "binomial", trials="trials"),
        representative=[{"n": 50, "p": 0.2, "omega": omega} for omega in (0, 0.1)],
        replicates=500,
    ),
    _score_table(
        "deng-6.1",
        "Level of the test of over-dispersion, given excess zeros",
        design="""The counts are those of Table 5.1, and the fit is a zero-inflated Poisson. The
        score test is two-sided, at the level alpha.""",
        generate=_counts,
        analyze=_score_test(
            partial(gof.overdispersion, **TWO_SIDED), "poisson", zero_inflation="~ 1"
        ),
        representative=[{"n": 100, "mu": 1, "omega": 0.1}],
    ),
    _score_table(
        "deng-6.2",
        "Level of the test of excess zeros, given over-dispersion",
        design="""There are n negative binomial counts with mean mu and variance mu + c mu². The
        score test is two-sided, at the level alpha.""",
        generate=_counts,
        analyze=_score_test(_zeros, "negative_binomial"),
        representative=[{"n": 100, "mu": 2, "c": c, "alpha": 0.05} for c in (0.01, 0.5)],
        replicates=600,
        reason="""At c = 0.01, the estimate of c is often zero. Our test allows for an estimate on
        that boundary, and keeps its level. The printed rate is four times the nominal one, perhaps
        because the thesis' test does not.""",
    ),
    _score_table(
        "deng-6.3",
        "The same test under log-normal mixing",
        design="""The design is that of Table 6.2, but the Poisson means are log-normal, so that the
        fitted negative binomial has the right variance and the wrong shape.""",
        generate=partial(_counts, mixing="lognormal"),
        analyze=_score_test(_zeros, "negative_binomial"),
        representative=[{"n": 100, "mu": 2, "c": 0.5}],
        replicates=600,
    ),
    _score_table(
        "deng-6.4",
        "Level of the joint test of excess zeros and over-dispersion",
        design="There are n Poisson counts of mean mu, and the test is at the level alpha.",
        generate=_counts,
        analyze=_score_test(gof.overdispersion_and_zero_inflation, "poisson"),
        representative=[{"n": 100, "mu": 2}],
    ),
]
