"""Nadarajah's tables of selection by the SCAD penalty: Table 1.3 and chapter 4."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

import bayeslong as bl
from validation.harness import Mean, Median, Spread
from validation.theses.nadarajah.designs import Design, grid
from validation.theses.table import Measure, Table

_METHODS = {"PGEE": "gee", "PEL": "el", "PAEL": "adjusted"}
_SUMMARIES = {
    "error": Measure("Median relative model error (%)", Median("error"), 100),
    "zeros": Measure("True zeros found", Mean("zeros")),
    "lost": Measure("True effects lost", Mean("lost")),
}


def _generate(design, true, rho, rng):
    return design.draw(partial(bl.simulate.selection_panel, family=design.family), true, rho, rng)


@cache
def _population(design: Design, true: str, rho: float) -> pd.DataFrame:
    """The covariates over which a model error is averaged."""
    visits = 1 if design.stationary else design.visits
    large = replace(design, subjects=20_000 // visits, visits=visits)
    return _generate(large, true, rho, np.random.default_rng(0))


def _select(design, data, true, working, rho, method):
    model, population = design.model(data, working), _population(design, true, rho)
    chosen = bl.select.scad(model, method=_METHODS[method])
    dropped, idle = chosen.params == 0, pd.Series(data.attrs["truth"]) == 0
    error, full = (bl.simulate.model_error(x, population) for x in (chosen, model.fit()))
    counts = {"zeros": (dropped & idle).sum(), "lost": (dropped & ~idle).sum()}
    return {"error": error / full, **counts, **chosen.params}


def _table(
    number: str,
    design: Design,
    row: tuple[str, str, float],
    text: str,
    *,
    reason: str = "",
    methods: Sequence[str] = ("PGEE", "PEL"),
    replicates: int = 100,
    smoke: bool = False,
) -> Table:
    """We run the `methods` in one `row`: the true correlation, the working one, and rho."""
    measures = dict(_SUMMARIES)
    for name in ("x1", "x2", "x3" if design.has_counts else "x5"):
        measures[f"mean_{name}"] = Measure(f"Mean estimate of {name}", Mean(name))
        measures[f"sd_{name}"] = Measure(f"SD of the estimates of {name}", Spread(name))
    chosen = dict(zip(("true", "working", "rho"), row, strict=True))
    return Table(
        f"nadarajah-{number}",
        f"Selection, {design.title}" + ", wrong working correlation" * (row[0] != row[1]),
        design=text,
        generate=partial(_generate, design),
        analyze=partial(_select, design),
        measures=measures,
        printed=grid(number, "method", measures),
        printed_replicates=1000,
        representative=[
            chosen | {"method": method, "measure": x} for method in methods for x in _SUMMARIES
        ],
        replicates=replicates,
        reason=reason,
        smoke=smoke,
    )


_AR1, _EXCHANGEABLE = ("ar1", "ar1", 0.5), ("exchangeable", "exchangeable", 0.5)
_FIVE_VISITS = Design("counts", visits=5)
_TUNING = "Our rule for the penalty is not the thesis', as Table 4.1 explains."
_NO_LEAD = f"""The printed lead of empirical likelihood over GEE does not reproduce: our two methods
find about equally many zeros. {_TUNING}"""
_AS_IN_CHAPTER_1 = """The thesis does not give the number of visits. We take five, because the
table repeats figures of Table 1.3."""

TABLES = [
    _table(
        "1.3",
        _FIVE_VISITS,
        ("ar1", "independence", 0.7),
        """The design is that of Table 4.1, with five visits. What the thesis calls penalised
        quasi-likelihood (PGQL) is penalised GEE with the working correlation "lag".""",
        reason=f"Our penalised GEE finds more of the zeros. {_TUNING}",
        methods=["PGEE"],
    ),
    _table(
        "4.1",
        Design("counts"),
        _AR1,
        """There are 100 subjects with four Poisson counts each, and five covariates that are
        constant in time, of which two have no effect. The settings of the correlation are as in
        Table 3.1. PGEE, PEL and PAEL are `select.scad` by GEE, by empirical likelihood and by its
        adjusted variant. The model error is the mean squared error of the fitted mean over 20,000
        new rows, and is given relative to that of the full GEE fit.""",
        reason="""Two printed findings do not reproduce, here or in the later tables. The first is
        that empirical likelihood finds more zeros than GEE. Under our one rule for choosing the
        penalty, the methods do about equally well. The second is the size of the model error,
        which is larger for us. The printed one is about that of an oracle: fitting only the three
        true terms gave a median of 65%, with a Monte Carlo error of 3, in 300 data sets. We cannot
        use the thesis' rule, generalised cross-validation, because as printed that criterion is
        zero without a penalty, and so favours the least one. Our rule penalises each coefficient
        over its robust standard error, and chooses among the refits by BIC.""",
        methods=[*_METHODS],
        replicates=200,
        smoke=True,
    ),
    _table("4.2", Design("counts"), _EXCHANGEABLE, "The design is that of Table 4.1."),
    _table(
        "4.3",
        Design("counts", stationary=False),
        _AR1,
        "The design is that of Table 4.1, but the covariates change as in Table 3.4.",
        reason=_NO_LEAD,
    ),
    *(
        _table(
            number,
            _FIVE_VISITS,
            row,
            f"The design is that of Table 4.1. {_AS_IN_CHAPTER_1}",
            reason=reason,
        )
        for number, row, reason in (
            ("4.4", ("ar1", "exchangeable", 0.7), ""),
            ("4.5", ("exchangeable", "ar1", 0.7), _NO_LEAD),
            ("4.6", ("ma1", "exchangeable", 0.67), _NO_LEAD),
        )
    ),
    *(
        _table(
            number,
            Design("over-dispersed counts"),
            row,
            "The design is that of Table 4.1, with the over-dispersion of Table 3.3.",
            reason=f"{_NO_LEAD} Ours also loses a true effect now and then.",
        )
        for number, row in (("4.7", _AR1), ("4.8", _EXCHANGEABLE))
    ),
    _table(
        "4.9",
        Design("over-dispersed counts", stationary=False),
        _AR1,
        """The design is that of Table 4.3, with the over-dispersion of Table 3.3. Some labels of
        the rows are lost or misplaced in the scan, so we read them in the order of Table 4.3.""",
        reason=_NO_LEAD,
    ),
    _table(
        "4.10",
        Design("normal errors", subjects=50),
        _AR1,
        """There are 50 subjects with four measurements each, and eight covariates that are constant
        in time, of which five have no effect. The errors are those of Table 3.6, and the methods
        and measures are those of Table 4.1.""",
        reason=_NO_LEAD,
    ),
    *(
        _table(
            number,
            Design(response, stationary, subjects=50),
            row,
            "The design is that of Table 4.10"
            + ", with the errors of Table 3.8" * (response == "skewed errors")
            + ("." if stationary else ". The covariates are drawn anew for each visit."),
            reason=_NO_LEAD,
            smoke=number == "4.17",
        )
        for number, response, stationary, row in (
            ("4.11", "normal errors", True, _EXCHANGEABLE),
            ("4.12", "normal errors", False, _AR1),
            ("4.13", "normal errors", False, _EXCHANGEABLE),
            ("4.14", "skewed errors", True, _AR1),
            ("4.15", "skewed errors", True, _EXCHANGEABLE),
            ("4.16", "skewed errors", False, _AR1),
            ("4.17", "skewed errors", False, _EXCHANGEABLE),
        )
    ),
]
