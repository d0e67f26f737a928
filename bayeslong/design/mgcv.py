"""The options of mgcv's s(), as those of the nearest spline here."""

from typing import Any

import numpy as np

from bayeslong._messages import plural
from bayeslong._options import choose, flag, whole_number
from bayeslong.errors import FormulaError

MGCV_OPTIONS = frozenset({"bs", "k", "fx", "sp", "m", "df"})

#: mgcv's number of basis functions for one variable, if ``k`` is not given.
_DEFAULT_DIMENSION = 10
_CYCLIC = ("cc", "cp")
_P_SPLINES = ("ps", "cp")
_BASES = ("tp", "ts", "cr", "cs", "bs", "ds", "gp", "ps", *_CYCLIC)
_OTHER_BASES = {
    "re": "is a random effect. Write (1 | {x}), in a GLMM.",
    **dict.fromkeys(("fs", "sz"), "has a curve for each level. Write s(x, by=group)."),
}
_OTHER_OPTIONS = {
    "sp": "sp is on the scale of mgcv's own basis. Leave it out, or give penalty=.",
    "df": "the smoothness is estimated. For fixed degrees of freedom, write ns({x}, df=4).",
}


def _orders(m: Any, basis: str, shown: str) -> dict[str, int]:
    """mgcv's m is the order of the penalty. A P-spline's gives its degree less one first."""
    values = [whole_number("m", x, 0) for x in (m if np.iterable(m) else [m])]
    if not 0 < len(values) <= 1 + (basis in _P_SPLINES):
        raise FormulaError(f"In {shown}, m must be one number. Or choose with degree= and order=.")
    return {"order": values[-1]} | ({"degree": values[0] + 1} if basis in _P_SPLINES else {})


def from_mgcv(options: dict[str, Any], shown: str, variable: str) -> dict[str, Any]:
    """The `options` of the term `shown`, with mgcv's replaced by ours and a ``note`` that says so.

    The spline has as many basis functions as mgcv's.
    """
    own = {name: value for name, value in options.items() if name not in MGCV_OPTIONS}
    basis = options.get("bs", "tp")
    if str(basis) in _OTHER_BASES:
        raise FormulaError(f"{shown} {_OTHER_BASES[basis].format(x=variable)}")
    choose("bs", basis, _BASES)
    for name in sorted(options.keys() & _OTHER_OPTIONS.keys()):
        raise FormulaError(f"In {shown}, {_OTHER_OPTIONS[name].format(x=variable)}")
    for theirs, ours in (("k", "knots"), ("fx", "penalty"), ("bs", "basis"), ("m", "order")):
        if theirs in options and ours in options:
            raise FormulaError(f"In {shown}, {theirs} and {ours} set the same thing. Give one.")
    if "m" in options:
        own = _orders(options["m"], basis, shown) | own
    fixed, cyclic = flag("fx", options.get("fx", False)), basis in _CYCLIC
    dimension = options.get("k", -1)
    if str(dimension) == "-1":
        dimension = _DEFAULT_DIMENSION if fixed and "knots" not in own else None
    if dimension is not None:
        dimension = whole_number("k", dimension, 3)
        degree = whole_number("degree", own.setdefault("degree", min(3, dimension - 1)))
        own["knots"] = dimension - 2 if cyclic else max(dimension - degree - 1, 0)
    if cyclic:
        own["basis"] = "cyclic"
    if fixed:
        own["penalty"] = 0
    if basis in _P_SPLINES:
        own.setdefault("placement", "equal")
    knots = f" with {plural(own['knots'], 'interior knot')}" if dimension else ""
    kind = "an unpenalised" if fixed else "a penalised"
    own["note"] = (
        f"{shown} is {kind} {'cyclic ' * cyclic}B-spline{knots}, the nearest basis here to "
        f"mgcv's {basis!r}."
    )
    return own
