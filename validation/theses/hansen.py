"""The simulation tables of Hansen (2012): the path test, and the Cramér-von Mises test."""

from functools import partial

import bayeslong as bl
from validation.harness import PooledPower, Rejection
from validation.theses.table import Measure, Table

#: The refits of each data set, which are pooled into one null distribution.
_REFITS = 4


def series(n, baseline, rng, parameters="moderate", sigma=0, beta4=0, gamma5=0, share=0.5):
    return bl.simulate.transitions(
        n,
        parameters=parameters,
        baseline=baseline,
        intercept_sd=sigma,
        omitted=(beta4, gamma5),
        omitted_share=share,
        random_seed=rng,
    )


def paths(data, lags=2):
    model = bl.ALR(
        "y ~ V + W", data, subject="subject", time="visit", logit="ordinal", absorbing=-1, lags=lags
    )
    return {"paths": bl.gof.path_chi2(model.fit(), min_last=0)}


def trial(parameters, K, rng, kappa=None, omega=0, sigma=0, omitted_by="patient"):
    return bl.simulate.clinical_trial(
        patients=K,
        parameters=parameters,
        dispersion=1 / kappa if kappa else 0,
        omitted=omega,
        omitted_by=omitted_by,
        interaction_sd=sigma,
        random_seed=rng,
    )


def _pooled(fit, predictor, rng):
    test = bl.gof.cramer_von_mises(fit, _REFITS, rng, predictor=predictor, progressbar=False)
    return {"W2": test.statistic, "refit": dict(enumerate(test.null_distribution))}


def poisson(data, rng):
    model = bl.GLMM("y ~ treatment + (1 | clinic)", data, family="poisson")
    return _pooled(model.fit(), "eblp", rng)


def negative_binomial(data, rng):
    model = bl.GLMM("y ~ 1 + (1 | cluster)", data, family="negative_binomial")
    return _pooled(model.fit(quadrature=9), "best", rng)


_PATHS = {"paths": Measure("Rejected (%)", Rejection("paths"), 100)}
_W2 = {"W2": Measure("Rejected (%)", PooledPower("W2"), 100)}

TABLES = [
    Table(
        "hansen-3.6",
        "Level of the path test",
        design="""Each of n subjects has up to four visits, in three ordered states of which one
        absorbs. The data and the fitted model have two lags and two binary covariates. The three
        sets of parameters are those of Table 3.5, and the baseline is the subjects' distribution
        over first states and covariates. In the unbalanced one we exchange two shares of Table
        3.4, since only then do the dropout rates of Table 3.5 follow. The bins are Hansen's
        (`min_last=0`), and alpha is the nominal level.""",
        generate=series,
        analyze=paths,
        measures={"paths": Measure("Share rejected", Rejection("paths"))},
        printed="""
        parameters baseline   alpha | n=200 n=400 n=2000
        mild       balanced   .01   | 0.015 0.013 0.011
        mild       balanced   .05   | 0.050 0.052 0.054
        mild       balanced   .1    | 0.089 0.099 0.103
        mild       unbalanced .01   | 0.016 0.011 0.011
        mild       unbalanced .05   | 0.049 0.047 0.046
        mild       unbalanced .1    | 0.087 0.094 0.091
        moderate   balanced   .01   | 0.015 0.012 0.010
        moderate   balanced   .05   | 0.055 0.052 0.050
        moderate   balanced   .1    | 0.104 0.100 0.099
        moderate   unbalanced .01   | 0.013 0.012 0.014
        moderate   unbalanced .05   | 0.049 0.052 0.054
        moderate   unbalanced .1    | 0.092 0.101 0.102
        severe     balanced   .01   | 0.012 0.015 0.012
        severe     balanced   .05   | 0.046 0.051 0.051
        severe     balanced   .1    | 0.088 0.101 0.101
        severe     unbalanced .01   | 0.012 0.012 0.013
        severe     unbalanced .05   | 0.042 0.046 0.049
        severe     unbalanced .1    | 0.082 0.093 0.096
        """,
        printed_replicates=10_000,
        representative=[{"parameters": "moderate", "baseline": "balanced", "n": 400}],
        replicates=600,
    ),
    Table(
        "hansen-3.7",
        "Power of the path test against subject intercepts",
        design="""The design is that of Table 3.6, with the moderate parameters. Each subject also
        has a normal intercept with standard deviation sigma, which the fit leaves out.""",
        generate=series,
        analyze=paths,
        measures=_PATHS,
        printed="""
        sigma baseline   alpha | n=200 n=400 n=2000
        .5    balanced   .01   | 1.3   0.6   2.9
        .5    balanced   .05   | 5.8   5.1   8.8
        .5    balanced   .1    | 10.0  11.6  16.0
        .5    unbalanced .01   | 1.3   1.3   2.1
        .5    unbalanced .05   | 5.2   5.1   7.0
        .5    unbalanced .1    | 9.7   10.0  13.4
        1     balanced   .01   | 2.4   2.5   36.6
        1     balanced   .05   | 7.4   9.1   62.1
        1     balanced   .1    | 13.7  14.6  72.4
        1     unbalanced .01   | 0.6   2.9   34.5
        1     unbalanced .05   | 4.4   10.7  61.3
        1     unbalanced .1    | 10.4  18.0  73.6
        1.5   balanced   .01   | 4.3   25.8  98.6
        1.5   balanced   .05   | 9.2   47.8  99.5
        1.5   balanced   .1    | 14.2  61.7  99.8
        1.5   unbalanced .01   | 2.3   4.8   99.1
        1.5   unbalanced .05   | 8.5   14.9  99.9
        1.5   unbalanced .1    | 15.8  25.4  100
        2     balanced   .01   | 2.8   16.3  100
        2     balanced   .05   | 9.8   37.0  100
        2     balanced   .1    | 16.8  51.1  100
        2     unbalanced .01   | 1.2   30.5  100
        2     unbalanced .05   | 4.2   53.1  100
        2     unbalanced .1    | 8.2   66.2  100
        """,
        printed_replicates=1000,
        representative=[
            {"sigma": sigma, "baseline": "balanced", "n": n, "alpha": 0.05}
            for sigma, n in ((1, 2000), (1.5, 400), (2, 400))
        ],
        replicates=200,
        reason="""The printed power for sigma = 1.5 and n = 400 is suspect, because it is above that
        for sigma = 2. Ours is lower, and we do not know the cause.""",
        smoke=False,
    ),
    Table(
        "hansen-3.8",
        "Power of the path test against an omitted covariate",
        design="""The design is that of Table 3.6, with the moderate parameters. The fit leaves out
        a binary covariate, which is 1 for the given share of the subjects. Its coefficient is beta4
        at the second visit, and gamma5 later.""",
        generate=series,
        analyze=paths,
        measures=_PATHS,
        printed="""
        beta4 gamma5 share baseline   alpha | n=200 n=400 n=2000
        2.5   1.3    .5    balanced   .01   | 1.9   4.0   30.2
        2.5   1.3    .5    balanced   .05   | 6.8   11.1  55.4
        2.5   1.3    .5    balanced   .1    | 11.7  18.7  68.5
        2.5   1.3    .5    unbalanced .01   | 2.5   1.9   45.1
        2.5   1.3    .5    unbalanced .05   | 7.2   8.3   68.1
        2.5   1.3    .5    unbalanced .1    | 12.0  15.3  78.8
        2.5   1.3    .75   balanced   .01   | 1.6   1.9   20.1
        2.5   1.3    .75   balanced   .05   | 5.5   7.5   41.5
        2.5   1.3    .75   balanced   .1    | 10.6  12.8  55.5
        2.5   1.3    .75   unbalanced .01   | 1.2   1.4   28.7
        2.5   1.3    .75   unbalanced .05   | 5.5   6.1   51.0
        2.5   1.3    .75   unbalanced .1    | 10.6  12.9  65.5
        .9    -1.8   .5    balanced   .01   | 1.1   1.5   29.9
        .9    -1.8   .5    balanced   .05   | 4.3   7.9   55.2
        .9    -1.8   .5    balanced   .1    | 8.2   12.6  68.3
        .9    -1.8   .5    unbalanced .01   | 1.0   1.7   22.6
        .9    -1.8   .5    unbalanced .05   | 5.3   7.5   47.8
        .9    -1.8   .5    unbalanced .1    | 9.7   13.9  62.4
        .9    -1.8   .75   balanced   .01   | 1.2   1.4   15.1
        .9    -1.8   .75   balanced   .05   | 5.4   4.6   31.4
        .9    -1.8   .75   balanced   .1    | 9.8   9.1   45.2
        .9    -1.8   .75   unbalanced .01   | 1.1   1.5   14.8
        .9    -1.8   .75   unbalanced .05   | 4.4   6.0   31.7
        .9    -1.8   .75   unbalanced .1    | 8.9   12.2  44.7
        """,
        printed_replicates=1000,
        representative=[
            {"beta4": beta4, "share": 0.5, "baseline": baseline, "n": 2000, "alpha": 0.05}
            for beta4, baseline in ((2.5, "balanced"), (0.9, "unbalanced"))
        ],
        replicates=200,
        smoke=False,
    ),
    Table(
        "hansen-3.9",
        "Power of the path test against a second lag",
        design="The data are those of Table 3.6, and the fit has only one lag.",
        generate=series,
        analyze=partial(paths, lags=1),
        measures=_PATHS,
        printed="""
        parameters baseline   alpha | n=200 n=400 n=2000
        mild       balanced   .01   | 86.6  100   100
        mild       balanced   .05   | 95.3  100   100
        mild       balanced   .1    | 97.5  100   100
        mild       unbalanced .01   | 88.7  100   100
        mild       unbalanced .05   | 96.0  100   100
        mild       unbalanced .1    | 98.0  100   100
        moderate   balanced   .01   | 100   100   100
        moderate   balanced   .05   | 100   100   100
        moderate   balanced   .1    | 100   100   100
        moderate   unbalanced .01   | 100   100   100
        moderate   unbalanced .05   | 100   100   100
        moderate   unbalanced .1    | 100   100   100
        severe     balanced   .01   | 71.0  100   100
        severe     balanced   .05   | 87.5  100   100
        severe     balanced   .1    | 92.0  100   100
        severe     unbalanced .01   | 86.1  100   100
        severe     unbalanced .05   | 95.8  100   100
        severe     unbalanced .1    | 98.3  100   100
        """,
        printed_replicates=1000,
        representative=[{"baseline": "balanced", "n": 200, "alpha": 0.05}],
        replicates=300,
        reason="""Two printed powers do not follow from the stated method, of which a second
        implementation gave 82.2 for the mild parameters and 94.8 for the severe ones. The power
        depends here on which paths share a bin: other choices moved it between 79 and 100.""",
        smoke=False,
    ),
    Table(
        "hansen-7.3",
        "Level of the Cramér-von Mises test, Poisson trial",
        design=f"""Ten clinics have K patients in each of two arms, with Poisson counts and a normal
        effect for each clinic. The parameters A and B are those of `simulate.clinical_trial`. The
        test plugs in Hansen's linear predictors of the effects (`predictor="eblp"`). The thesis
        draws 1,000 bootstrap replicates of each data set. We refit {_REFITS}, and pool those of all
        the data sets into one null distribution (Giacomini, Politis and White 2013).""",
        generate=trial,
        analyze=poisson,
        measures={"W2": Measure("Share rejected", PooledPower("W2"))},
        printed="""
        parameters alpha | K=4   K=8   K=20
        A          .01   | 0.009 0.008 0.013
        A          .05   | 0.044 0.045 0.052
        A          .1    | 0.092 0.087 0.099
        B          .01   | 0.007 0.007 0.009
        B          .05   | 0.040 0.039 0.048
        B          .1    | 0.084 0.088 0.098
        """,
        printed_replicates=5000,
        representative=[{"parameters": "A", "K": 4}],
        replicates=400,
    ),
    Table(
        "hansen-7.4",
        "Power of the Cramér-von Mises test against over-dispersion",
        design="""The design is that of Table 7.3, but the counts are negative binomial, with
        variance μ + μ²/kappa.""",
        generate=trial,
        analyze=poisson,
        measures=_W2,
        printed="""
        parameters K  alpha | kappa=100 kappa=10 kappa=8 kappa=5 kappa=1 kappa=.1
        A          4  .01   | 0.6       22.2     32.7    65.7    100     100
        A          4  .05   | 3.1       41.9     54.9    85.7    100     100
        A          4  .1    | 6.9       53.8     66.8    91.4    100     100
        A          8  .01   | 0.4       65.8     81.0    98.5    100     100
        A          8  .05   | 4.6       83.2     91.9    99.7    100     100
        A          8  .1    | 9.0       90.5     95.1    100     100     100
        A          20 .01   | 1.3       96.6     100     100     100     100
        A          20 .05   | 7.1       100      100     100     100     100
        A          20 .1    | 14.7      100      100     100     100     100
        B          4  .01   | 0.2       1.9      4.0     9.9     94.0    100
        B          4  .05   | 4.0       8.3      12.3    25.2    98.2    100
        B          4  .1    | 9.3       15.0     19.7    37.5    99.2    100
        B          8  .01   | 0.4       8.0      15.5    43.9    100     100
        B          8  .05   | 3.3       24.6     34.8    65.5    100     100
        B          8  .1    | 8.2       37.8     49.5    77.1    100     100
        B          20 .01   | 1.9       43.8     59.1    94.7    100     100
        B          20 .05   | 7.2       68.6     81.0    99.1    100     100
        B          20 .1    | 12.0      76.6     87.2    99.7    100     100
        """,
        printed_replicates=1000,
        representative=[
            {"parameters": "A", "K": 4, "kappa": 10, "alpha": 0.05},
            {"parameters": "B", "K": 8, "kappa": 5, "alpha": 0.05},
        ],
        replicates=400,
        smoke=False,
    ),
    Table(
        "hansen-7.5",
        "Power of the Cramér-von Mises test against a patient's covariate",
        design="""The design is that of Table 7.3. The fit leaves out a binary covariate with the
        coefficient omega, which is drawn for each patient.""",
        generate=trial,
        analyze=poisson,
        measures=_W2,
        printed="""
        parameters omega alpha | K=4  K=8  K=20
        A          .1    .01   | 0.7  0.5  0.8
        A          .1    .05   | 3.2  3.2  4.6
        A          .1    .1    | 7.6  7.4  8.7
        A          .5    .01   | 18.1 60.4 99.5
        A          .5    .05   | 37.0 79.6 99.8
        A          .5    .1    | 48.4 87.1 100
        A          1     .01   | 100  100  100
        A          1     .05   | 100  100  100
        A          1     .1    | 100  100  100
        B          .1    .01   | 0.4  0.4  0.7
        B          .1    .05   | 3.5  4.2  4.4
        B          .1    .1    | 8.9  8.5  8.7
        B          .5    .01   | 1.5  6.9  32.2
        B          .5    .05   | 7.6  21.0 57.7
        B          .5    .1    | 14.2 30.1 68.3
        B          1     .01   | 69.1 100  100
        B          1     .05   | 83.3 100  100
        B          1     .1    | 92.3 100  100
        """,
        printed_replicates=1000,
        representative=[{"parameters": "A", "K": 8, "omega": 0.5, "alpha": 0.05}],
        replicates=400,
        smoke=False,
    ),
    Table(
        "hansen-7.6",
        "Power of the Cramér-von Mises test against an arm's covariate",
        design="""The design is that of Table 7.5, but the covariate is drawn once for each arm of
        each clinic.""",
        generate=partial(trial, omitted_by="arm"),
        analyze=poisson,
        measures=_W2,
        printed="""
        parameters omega alpha | K=4  K=8  K=20
        A          .1    .01   | 1.1  0.7  0.5
        A          .1    .05   | 4.2  4.0  2.8
        A          .1    .1    | 8.9  8.5  7.1
        A          .5    .01   | 1.0  2.7  12.3
        A          .5    .05   | 5.0  9.5  25.8
        A          .5    .1    | 10.5 16.6 36.4
        A          1     .01   | 38.7 70.8 93.1
        A          1     .05   | 55.7 83.4 95.5
        A          1     .1    | 63.1 88.0 96.8
        B          .1    .01   | 1.3  0.5  1.2
        B          .1    .05   | 3.6  2.8  7.1
        B          .1    .1    | 8.6  7.9  11.3
        B          .5    .01   | 1.2  2.5  1.0
        B          .5    .05   | 3.7  7.5  5.8
        B          .5    .1    | 8.9  11.4 11.8
        B          1     .01   | 1.2  6.2  21.5
        B          1     .05   | 7.0  16.5 36.3
        B          1     .1    | 12.1 26.4 46.8
        """,
        printed_replicates=1000,
        representative=[{"parameters": "A", "K": 8, "omega": 1, "alpha": 0.05}],
        replicates=400,
        reason="""Our test has more power than the printed one, as in Table 7.7.""",
        smoke=False,
    ),
    Table(
        "hansen-7.7",
        "Power of the Cramér-von Mises test against an interaction",
        design="""The design is that of Table 7.3. Each arm of each clinic also has a normal effect
        with standard deviation sigma, which the fit leaves out.""",
        generate=trial,
        analyze=poisson,
        measures=_W2,
        printed="""
        parameters sigma alpha | K=4  K=8  K=20
        A          .01   .01   | 0.7  0.7  1.0
        A          .01   .05   | 4.1  4.1  5.1
        A          .01   .1    | 7.3  10.0 10.7
        A          .2    .01   | 0.6  1.1  2.5
        A          .2    .05   | 3.5  3.8  9.1
        A          .2    .1    | 8.4  8.0  16.4
        A          .8    .01   | 56.6 84.1 97.2
        A          .8    .05   | 71.4 90.7 98.4
        A          .8    .1    | 77.5 93.3 99.2
        B          .01   .01   | 0.9  0.6  1.8
        B          .01   .05   | 4.8  4.3  5.8
        B          .01   .1    | 8.5  10.1 10.5
        B          .2    .01   | 0.2  0.7  0.8
        B          .2    .05   | 4.0  3.1  6.3
        B          .2    .1    | 8.4  10.3 10.2
        B          .8    .01   | 8.8  23.0 52.2
        B          .8    .05   | 17.3 38.1 66.7
        B          .8    .1    | 25.1 42.0 73.9
        """,
        printed_replicates=1000,
        representative=[{"parameters": "A", "K": 4, "sigma": 0.8, "alpha": 0.05}],
        replicates=400,
        reason="""Our test has more power than the printed one, and we have not found why. Pooling
        the refits is not the cause: on 100 further data sets with 39 refits each, the test rejected
        88% by each data set's own refits, and 85% by the pooled ones.""",
        smoke=False,
    ),
    Table(
        "hansen-7.8",
        "Level of the Cramér-von Mises test, negative binomial clusters",
        design="""Each of 16 clusters has a standard normal effect, and negative binomial counts at
        as many sites as its size. The parameters A and B are those of `simulate.co_clusters`. We
        fit with nine quadrature points, plug in the effects' conditional means, and pool the refits
        as in Table 7.3.""",
        generate=bl.simulate.co_clusters,
        analyze=negative_binomial,
        measures=_W2,
        printed="""
        parameters alpha | size=5 size=10
        A          .01   | 0.8    0.8
        A          .05   | 5.1    4.5
        A          .1    | 8.9    8.6
        B          .01   | 0.7    0.9
        B          .05   | 4.2    4.8
        B          .1    | 9.9    10.3
        """,
        printed_replicates=2000,
        representative=[{"parameters": "A", "size": 5}],
        replicates=300,
    ),
]
