"""What to write here in place of the terms and syntax of R, SAS and Stata that do not exist."""

import re

_SERIAL = (
    "is a structure of serial correlation, which a group term does not have. Use "
    "MMRM(..., covariance='ar1'), GEE(..., correlation='ar1') or a JointModel."
)
#: glmmTMB's covariance structures, written as in ``ar1(time + 0 | id)``.
GROUP_STRUCTURES = {
    **dict.fromkeys(("ar1", "hetar1", "ou", "toep", "homtoep", "exp", "gau", "mat"), _SERIAL),
    **dict.fromkeys(("ar1h", "toeph", "ad", "adh", "sp_exp"), _SERIAL),
    **dict.fromkeys(
        ("cs", "csh", "homcs"),
        "is compound symmetry. Write a random intercept, (1 | id), or use "
        "MMRM(..., covariance='exchangeable') or GEE(..., correlation='exchangeable').",
    ),
    **dict.fromkeys(
        ("diag", "homdiag"), "has uncorrelated effects, which are written (1 + x || id)."
    ),
    **dict.fromkeys(
        ("us", "rr"),
        "has correlated effects, which are written (1 + x | id). For an unstructured covariance of "
        "the visits, leave it out and use MMRM(..., subject='id', time='visit').",
    ),
}

_FUNCTIONS = {
    "ti t2": "For a smooth surface, write te(x, z), which includes the main effects of both.",
    "rcs rsp nsk mkspline naturalSpline": "For restricted cubic splines, write ns(x, df=4).",
    "lo loess pspline pb ps gp smooth spline bSpline fp": "For a smooth curve, write s(x).",
    "lspline lsp": "For a linear spline, write bs(x, knots=[...], degree=1).",
    "pol polym": "Write poly(x, 2) for each variable, with raw=TRUE for plain powers.",
    "Error re random": "Write a random intercept as (1 | id), in a GLMM.",
    "cluster": "Use GEE(..., subject='id'), or GLM(...).fit(cov_type='cluster', groups='id').",
    "strata fe absorb mo class cat categorical": "For categories, write C(x).",
    "Surv": "There are no survival models. For rates, use family='poisson' with an offset.",
    "trials": "Give the column of trials as trials='n', or write cbind(y, n - y) on the left.",
    "weights": "Give the column of weights as weights='w'.",
    "exposure Offset": "Write offset(log(years)).",
    "paste paste0": "For a level in each cell, write interaction(a, b).",
    "fct_relevel reorder ref": "To choose the baseline, write relevel(x, ref='level').",
    "if_else cond where iif case_when": "Write ifelse(condition, yes, no).",
    "ntile qcut cut2 xtile": "Write cut(x, quantile(x, 0:4 / 4), include.lowest=TRUE).",
    "pow power square": "For a power, write I(x^2).",
    "length nrow": "Write len(x).",
    "lag lead diff dif shift cumsum ave rank rowMeans rowSums": (
        "Compute it in a column, as with data.groupby('id')['x'].shift() or .transform('mean')."
    ),
    "is.na missing isna coalesce": (
        "Rows with a missing value are dropped before a formula is evaluated, so compute it in a "
        "column."
    ),
}
#: By a function's name, how to say the same.
FUNCTION_REMEDIES = {name: text for names, text in _FUNCTIONS.items() for name in names.split()}
FUNCTION_REMEDIES["cbind"] = "It stands only on the left, as cbind(successes, failures)."

_NAME = r"[^\W\d][\w.]*"
#: Patterns in text that could not be parsed, likeliest first, and the remedy for each.
_ANYWHERE = {
    r"#": "Write Stata's a#b as a:b, and a##b as a * b. A formula has no comments.",
    rf"{_NAME}\$": "Name a column without its table: x, not data$x.",
    r"[\u2018\u2019\u201c\u201d]": "Use straight quotes.",
    r"[\u2212\u2013\u2014]": "Use a plain hyphen for a minus.",
}
_IN_EXPRESSIONS = {
    r"%(?!in%)[*\w>]+%": "Of R's operators between % signs, only %in%, %% and %/% are known.",
    rf"\(\s*{_NAME}\s*=(?!=)": "A comparison is written ==, not =.",
}
_AMONG_TERMS = {
    r"[<>=!&]": "Put a condition inside I(), as in I(x > 3).",
    r"'": "Put a column's name in backticks, not in quotes.",
    r"(?<![\w.])(?![01](?![\d.]))\d*\.?\d+(?![\w.])": (
        "Put arithmetic inside I(), as in I(x / 100), and a name that is a number in backticks."
    ),
    r"[,;]|[\w)]\s+[\w(]": "Join terms with +, as in y ~ x + z.",
}


def syntax_remedy(text: str, *, terms: bool = False) -> str:
    """A likely remedy for an expression, or a list of `terms`, that could not be parsed."""
    text = re.sub(r""""[^"]*"|'[^']*'""", "''", text)
    if terms:  # calls have been parsed already, and the number in a power is no arithmetic
        text = re.sub(r"(?<=\w)\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)|(\^|\*\*)\s*\d+", "", text)
    remedies = _ANYWHERE | (_AMONG_TERMS if terms else _IN_EXPRESSIONS)
    return next((remedies[pattern] for pattern in remedies if re.search(pattern, text)), "")


def stata_remedy(name: str, columns: list[str]) -> str:
    """How to write a name such as ``i.arm``, if it is a column behind one of Stata's prefixes."""
    match = re.fullmatch(r"(i|c|ibn|i?b(\d+)|[LFDlfd]\d*)\.(.+)", name)
    if not match or match[3] not in columns:
        return ""
    if match[2]:
        return f"Write C({match[3]}, Treatment({match[2]}))."
    written = {"i": "C({})", "ibn": "0 + C({})", "c": "{}"}.get(match[1])
    return f"Write {written.format(match[3])}." if written else FUNCTION_REMEDIES["lag"]
