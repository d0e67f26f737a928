"""Which of a binary response's two labels is the event."""

import re
from typing import Any

from bayeslong._messages import show
from bayeslong.design.labels import folded, label_text

_EVENTS = {
    *("yes", "true", "present", "positive", "pos", "success", "case", "cases", "event"),
    *("ja", "oui", "si", "sí", "sì", "sim"),
}
#: Letters and digits name the event only beside their opposites: 1 does beside 0, but not beside 2.
_SHORT_PAIRS = {("y", "n"), ("y", "no"), ("t", "f"), ("t", "false"), ("1", "0"), ("+", "-")}
_EVENTS_IN_VERSION_1 = {
    *("yes", "y", "true", "t", "present", "positive", "success", "case", "event", "1")
}
_NON_EVENT = re.compile(
    r"(no|not|non|never|without)\b.*|n|none|false|absent|neg(ative)?|controls?|censored|healthy"
)
#: A code beside its label, as in "1. Yes", "1 = Yes", "(1) Yes" or "Yes (1)".
_CODE = re.compile(r"^[(\[]?\d+[\W_]+(?=[^\W\d])|\s*[(\[]\d+[)\]]$")


def _wording(label: Any) -> str:
    return _CODE.sub("", folded(label_text(label)))


def _names_event(label: str, other: str) -> bool:
    return label in _EVENTS or bool(re.match(r"yes\b", label)) or (label, other) in _SHORT_PAIRS


def event_last(levels: list[Any]) -> list[Any]:
    """Two levels as the non-event and the event: yes, true, case or the like, or the second."""
    first, second = map(_wording, levels)
    reverse = _names_event(first, second) and not _names_event(second, first)
    return levels[::-1] if reverse else levels


def event_last_in_version_1(levels: list[Any], ordered: bool) -> list[Any]:
    """`event_last` for a model from a file of version 1, whose estimates follow this rule."""
    first_is_event = str(levels[0]).strip().casefold() in _EVENTS_IN_VERSION_1
    return levels[::-1] if first_is_event and not ordered else levels


def event_note(name: str, other: Any, event: Any) -> str:
    """The sentence with which a summary names the event."""
    return f"The event modelled is {name} = {show(event)}, against {show(other)}."


def doubt_about_event(name: str, other: Any, event: Any) -> str:
    """A warning's text, if the event is only the second level and reads like the non-event."""
    second, first = _wording(event), _wording(other)
    negated = second in (f"un{first}", f"non{first}") or _NON_EVENT.fullmatch(second)
    if (negated and not _NON_EVENT.fullmatch(first)) or (first, second) == ("1", "2"):
        return (
            f"{event_note(name, other, event)} It is the second level. To model the other, or to "
            f"confirm this one, name it, as in ({name} == {show(other)}) ~ ..."
        )
    return ""
