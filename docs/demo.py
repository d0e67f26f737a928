"""Fit, sample, compare and plot a joint model of CD4 percentages: what ``make demo`` runs."""

import warnings
from pathlib import Path

import bayeslong as bl

warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"

# Some men have two rows for one time; a joint model needs the visits in a definite order.
data = bl.datasets.load("macs_cd4pct").groupby(["id", "time"], as_index=False).mean()
print(bl.datasets.describe("macs_cd4pct"), end="\n\n")

mean, panel = "cd4pct ~ s(time) + precd4 + smoke", {"subject": "id", "time": "time"}
models = {
    "changing": bl.JointModel(mean, data, variance="~ time", correlation="~ poly(lag, 2)", **panel),
    "constant": bl.JointModel(mean, data, variance="~ 1", correlation="~ 1", **panel),
}
fits = {name: model.fit() for name, model in models.items()}
print(fits["changing"].summary(), bl.compare(fits), sep="\n\n", end="\n\n")

posteriors = {
    "changing": models["changing"].sample(random_seed=1),
    "constant": fits["constant"].laplace(2000, random_seed=1),
}
print(posteriors["changing"].summary(), end="\n\n")
print(posteriors["changing"].check(), end="\n\n")
print(bl.compare(posteriors), end="\n\n")

picture = Path("build", "demo.png").resolve()
picture.parent.mkdir(exist_ok=True)
fits["changing"].plot().savefig(picture, dpi=80)
print(f"The picture is in {picture}")
