"""Nadarajah's tables of the coverage and the width of intervals: Table 1.2 and chapter 3."""

from collections.abc import Sequence
from functools import partial

import bayeslong as bl
from validation.harness import Coverage, Mean, Spread
from validation.theses.nadarajah.designs import Design, grid
from validation.theses.table import Measure, Table

_AR1, _MISFITTED = ("ar1", "ar1", 0.5), ("ar1", "exchangeable", 0.7)
_VARIANTS = {"EL": "plain", "EEL": "extended", "AEL": "adjusted"}
_MEASURES = {
    "mean": Measure("Mean estimate", Mean("slope")),
    "sd": Measure("SD of the estimates", Spread("slope")),
    "coverage": Measure("Coverage", Coverage("slope")),
    "width": Measure("Mean width", Mean("width")),
}


def _generate(design, true, rho, rng):
    panel = bl.simulate.count_panel if design.has_counts else bl.simulate.continuous_panel
    return design.draw(panel, true, rho, rng)


def _interval(design, data, working, coefficient, level, method):
    if method == "GEE":
        fit = design.model(data, working).fit(cov_type="model", scale=1)
    else:
        fit = design.model(data, working, bl.EmpiricalLikelihood, variant=_VARIANTS[method]).fit()
    ends = fit.conf_int(1 - level / 100, names=coefficient).iloc[0]
    truth = data.attrs["truth"][coefficient]
    slope = {**ends, "estimate": fit.params[coefficient], "truth": truth}
    return {"slope": slope, "width": ends["upper"] - ends["lower"]}


def _table(
    number: str,
    design: Design,
    row: tuple[str, str, float],
    text: str,
    *,
    reason: str = "",
    columns: Sequence[str] = ("GEE", *_VARIANTS),
    methods: Sequence[str] = ("GEE", "EL"),
    smoke: bool = False,
) -> Table:
    """We run the 95% intervals of x1 by the `methods`, in one `row`: true, working and rho."""
    headings = [f"{measure},level=95,method=GEE" for measure in ("mean", "sd")] + [
        f"{measure},level={level},method={method}"
        for level in (95, 99)
        for method in columns
        for measure in ("coverage", "width")
    ]
    chosen = dict(zip(("true", "working", "rho"), row, strict=True), coefficient="x1", level=95)
    return Table(
        f"nadarajah-{number}",
        f"Intervals, {design.title}" + ", wrong working correlation" * (row == _MISFITTED),
        design=text,
        generate=partial(_generate, design),
        analyze=partial(_interval, design),
        measures=_MEASURES,
        printed=grid(number, "coefficient", headings),
        printed_replicates=1000,
        representative=[chosen | {"method": method} for method in methods],
        replicates=300,
        reason=reason,
        smoke=smoke,
    )


TABLES = [
    _table(
        "1.2",
        Design("counts", visits=5),
        _MISFITTED,
        "The design is that of Table 3.2, with GEE alone.",
        reason="The printed interval is too short, as in Table 3.2.",
        columns=["GEE"],
        methods=["GEE"],
    ),
    _table(
        "3.1",
        Design("counts"),
        _AR1,
        """There are 100 subjects with four Poisson counts each. The covariates x1 and x2 are
        standard normal and constant in time, with the coefficients 0.3 and 0.2. The setting "true"
        is the correlation of the data, with the parameter rho, and "working" is that of the fit.
        The level is that of the interval, in percent. The interval of GEE is model-based with a
        scale of 1, as in the thesis, and is not our default. EL, EEL and AEL are the profile
        intervals of plain, extended and adjusted empirical likelihood.""",
        reason="""Our empirical likelihood intervals are a few percent wider. We re-optimise the
        other coefficient. The thesis holds the others at their estimates in its CD4 example, which
        gives shorter intervals, and may do so here too.""",
        methods=["GEE", *_VARIANTS],
        smoke=True,
    ),
    _table(
        "3.2",
        Design("counts", visits=5),
        _MISFITTED,
        "The design is that of Table 3.1, with five visits.",
        reason="""The printed interval of GEE is too short. The mean correlation of two visits is
        0.52 here, which gives our width, whereas the printed one needs an exchangeable correlation
        near 0.3. So the wrong structure costs our GEE little coverage. The table's last row, which
        we did not run, repeats a row of Table 3.1.""",
    ),
    _table(
        "3.3",
        Design("over-dispersed counts"),
        _AR1,
        """The design is that of Table 3.1, but each subject's means have a gamma multiplier with
        mean 1 and variance 0.25. The thesis exchanges that gamma's shape and scale, and we follow
        its stated variance.""",
        reason="Our empirical likelihood interval is a few percent wider, as in Table 3.1.",
    ),
    _table(
        "3.4",
        Design("counts", stationary=False),
        _AR1,
        """The design is that of Table 3.1, but the covariates are drawn anew for each visit. They
        are drawn again for a subject whose means would fall faster than the correlation allows,
        which the thesis does not discuss. The AR(1) and exchangeable fits have
        `stationary=False`.""",
        reason="""The table seems to come from another design. Its spreads and widths are nearly
        those of Table 3.1, so its covariates can hardly have changed between visits.""",
    ),
    _table(
        "3.5",
        Design("over-dispersed counts", stationary=False),
        _AR1,
        """The design is that of Table 3.4, with the multiplier of Table 3.3. We draw it once for
        each subject, though the thesis writes it with an index for the visit.""",
        reason="""The table seems to come from another design, like Table 3.4: its spreads and
        widths are nearly those of Table 3.3.""",
    ),
    _table(
        "3.6",
        Design("normal errors"),
        ("ma1", "ma1", 0.5),
        """The design is that of Table 3.1, with a linear mean, the coefficients 0.4 and 0.5, and
        normal errors of variance 1 whose correlation at adjacent visits is rho. That is what the
        thesis says first; the recursions that it then writes out have other variances.""",
    ),
    _table(
        "3.7",
        Design("normal errors", stationary=False),
        _AR1,
        "The design is that of Table 3.6, but the covariates are drawn anew for each visit.",
    ),
    _table(
        "3.8",
        Design("skewed errors", subjects=50),
        ("ar1", "lag", 0.5),
        """The design is that of Table 3.6, with 50 subjects. The errors follow the recursions of
        section 3.7, whose innovations are centred chi-squares of variance 2. We begin each
        recursion one step before the first visit. GEE still takes the scale to be 1, which is why
        it covers so poorly.""",
        smoke=True,
    ),
    _table(
        "3.9",
        Design("skewed errors", stationary=False),
        _AR1,
        """The design is that of Table 3.8, but the covariates are drawn anew for each visit, and
        there are 100 subjects, as the caption says.""",
        reason="""The printed spreads and widths are about 1.4 times ours, as they would be with 50
        subjects, so the caption is probably wrong.""",
    ),
]
