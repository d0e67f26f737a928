"""The simulation tables of Deng (2001)."""

import bayeslong as bl
from validation.harness import Rejection
from validation.theses.table import Measure, Table


def successes(n, p, omega, random_seed):
    return bl.simulate.counts(
        n, mu=10 * p, trials=10, zero_inflation=omega, random_seed=random_seed
    )


def zeros(data):
    fit = bl.GLM("y ~ 1", data, family="binomial", trials="trials").fit()
    return {"score": bl.gof.zero_inflation(fit, alternative="two-sided")}


TABLES = [
    Table(
        "deng-5.2",
        "Score test of excess zeros, binomial",
        design="""There are n rows of 10 trials with probability p, and a share omega of the rows
        are structural zeros. The test is two-sided, at the 5% level.""",
        generate=successes,
        analyze=zeros,
        measures={"score": Measure("Rejected (%)", Rejection("score"), 100)},
        printed="""
        n   p  | omega=0 omega=.05 omega=.1 omega=.2 omega=.3 omega=.4
        20  .2 | 3.91    7.70      15.40    35.82    56.75    73.38
        50  .2 | 5.02    12.87     31.38    72.46    93.32    98.86
        100 .2 | 4.79    19.84     54.13    95.02    99.87    100.0
        """,
        printed_replicates=10_000,
        representative=[{"n": 50, "p": 0.2, "omega": omega} for omega in (0, 0.1)],
        replicates=500,
    ),
]
