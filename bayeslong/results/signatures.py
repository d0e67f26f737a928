"""Methods that spell out their arguments: shared documentation, and errors for unknown keywords."""

import inspect
import re
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from bayeslong._messages import listing, nearest
from bayeslong._other_packages import keyword_remedy
from bayeslong.errors import OptionError

Documented = TypeVar("Documented", bound=Callable[..., Any])
Method = TypeVar("Method", bound=Callable[..., Any])

_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
#: The sections that open a NumPy docstring. The text before any heading is under "".
_OPENING = ("", "Parameters", "Returns")


class KeywordError(OptionError, TypeError):
    """An unknown keyword. It is a `TypeError` too, as it would be for any Python function."""


def arguments_of(function: Callable[..., Any]) -> list[str]:
    """The names of a function's arguments, or of those of a class's ``__init__``, but ``self``."""
    return [name for name in inspect.signature(function).parameters if name != "self"]


def _sections(documented: Any) -> dict[str, str]:
    pieces = ["", *_HEADING.split(inspect.cleandoc(documented.__doc__ or ""))]
    pairs = zip(pieces[::2], pieces[1::2], strict=True)
    return {heading: text.strip("\n") for heading, text in pairs if text.strip()}


def _entries(documented: Any) -> dict[str, str]:
    """The entry under Parameters of each argument. One entry may describe several."""
    entries = re.split(r"\n(?=\S)", _sections(documented).get("Parameters", ""))
    names = (re.findall(r"\w+", re.split(r" : |\n", entry)[0]) for entry in entries)
    return {name: entry for each, entry in zip(names, entries, strict=True) for name in each}


def documented_like(*sources: Callable[..., Any]) -> Callable[[Documented], Documented]:
    """Complete the NumPy docstring of a function, method or class from those of `sources`.

    Each argument in the signature that the docstring does not describe gets the entry of the first
    source that does. A missing summary or Returns comes from the first source. Notes, References
    and Examples are never copied.
    """

    def complete(target: Documented) -> Documented:
        entries: dict[str, str] = {}
        for documented in (target, *sources):
            entries = _entries(documented) | entries
        shared = _sections(sources[0])
        sections = {heading: shared.get(heading, "") for heading in _OPENING} | _sections(target)
        described = (entries[name] for name in arguments_of(target) if name in entries)
        sections["Parameters"] = "\n".join(dict.fromkeys(described))
        target.__doc__ = "\n\n".join(
            f"{heading}\n{'-' * len(heading)}\n{text}" if heading else text
            for heading, text in sections.items()
            if text
        )
        return target

    return complete


def refusing_keywords(method: Method, error: Callable[[Any, str], KeywordError]) -> Method:
    """`method`, which raises ``error(self, keyword)`` for a keyword that it does not take."""
    if inspect.getfullargspec(method).varkw:
        return method
    arguments = frozenset(arguments_of(method))

    @wraps(method)
    def checked(self: Any, *args: Any, **keywords: Any) -> Any:
        for keyword in keywords:
            if keyword not in arguments:
                raise error(self, keyword)
        return method(self, *args, **keywords)

    return checked  # type: ignore[return-value]


def explaining_options(method: Method) -> Method:
    """A method of a result, which answers an unknown keyword with the one to use."""
    name = method.__name__

    def error(_: Any, keyword: str) -> KeywordError:
        known = arguments_of(method)
        remedy = keyword_remedy(keyword, known, predicting=True) if name == "predict" else ""
        return KeywordError(
            f"{name}() has no option {keyword!r}.{remedy or nearest(keyword, known)} "
            f"Its options are {listing(known, 30)}."
        )

    return refusing_keywords(method, error)
