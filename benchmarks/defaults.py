"""``sample()`` at its defaults on each notebook's model, and on the nested grouseticks model."""

import time

import bayeslong as bl
from benchmarks.harness import Report, data


def models() -> dict:
    macs = data("macs_cd4pct").groupby(["id", "time"], as_index=False).mean()
    air, seizures = data("airquality"), "y ~ lbase * trt + lage + V4"
    visits = {"subject": "subject", "time": "period", "family": "poisson", "correlation": "ar1"}
    return {
        "JointModel": bl.JointModel(
            "cd4pct ~ s(time) + precd4 + smoke",
            macs,
            subject="id",
            time="time",
            variance="~ time",
            correlation="~ poly(lag, 2)",
        ),
        "GLM": bl.GLM(
            "trips ~ quality + ski + income + costS + costH",
            data("recreation"),
            family="negative_binomial",
            zero_inflation="~ quality",
        ),
        "GLMM": bl.GLMM("Reaction ~ Days + (Days | Subject)", data("sleepstudy")),
        "GLMM, grouseticks": bl.GLMM(
            "TICKS ~ C(YEAR) + height + (1 | LOCATION/BROOD/INDEX)",
            data("grouseticks"),
            family="poisson",
        ),
        "SingleIndexModel": bl.SingleIndexModel(
            "cbrt(Ozone) ~ index(scale(Solar), scale(Wind), scale(Temp))", air
        ),
        "LogConcaveGLM": bl.LogConcaveGLM("Ozone ~ Temp + Wind + Solar", air),
        "EmpiricalLikelihood, GEE": bl.EmpiricalLikelihood(seizures, data("epilepsy"), **visits),
        "ALR": bl.ALR(
            "state ~ sex + dage",
            data("cav"),
            subject="subject",
            time="visit",
            logit="nominal",
            lags=2,
            absorbing=4,
            shared_slopes=True,
        ),
    }


def run(report: Report) -> None:
    for name, model in models().items():
        began = time.process_time()
        posterior = model.sample(random_seed=1, progressbar=False)
        seconds, table = time.process_time() - began, posterior.summary()
        r_hat, ess, diverged = table["r_hat"].max(), table["ess_bulk"].min(), posterior.divergences
        allowed = 9 if "grouseticks" in name else 0
        report.row(
            f"NUTS at its defaults: {name}",
            f"{seconds:.0f} s",
            "",
            f"R-hat {r_hat:.3f}, ESS {ess:,.0f}, {diverged} divergences",
            f"1.01, 400, {allowed}",
            met=r_hat < 1.01 and ess > 400 and diverged <= allowed,
        )
