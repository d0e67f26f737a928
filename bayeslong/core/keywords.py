"""The error for a keyword that a model, or its ``fit``, does not take."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from bayeslong._messages import listing, nearest
from bayeslong._other_packages import keyword_remedy
from bayeslong.errors import OptionError


class KeywordError(OptionError, TypeError):
    """An unknown keyword. It is a `TypeError` too, as it would be for any Python function."""


@cache
def _arguments(method: Callable[..., Any] | None) -> list[str]:
    return list(inspect.signature(method).parameters)[1:] if method else []


def _unknown_keyword(model: type, method: Callable[..., Any], keyword: str) -> KeywordError:
    of_model, of_fit = (_arguments(getattr(model, name, None)) for name in ("__init__", "fit"))
    fitting, arguments = method.__name__ == "fit", _arguments(method)
    if keyword in of_model + of_fit:
        call = f"{model.__name__}(..., " if fitting else "fit("
        remedy = f" It goes in {call}{keyword}=...)."
    else:
        remedy = keyword_remedy(keyword, of_model + of_fit) or nearest(keyword, arguments)
    return KeywordError(
        f"{model.__name__}{'.fit' * fitting}() got an unexpected keyword argument {keyword!r}."
        f"{remedy} It takes {listing(arguments, 30) or 'no arguments'}."
    )


def explaining_keywords(method: Callable[..., Any]) -> Callable[..., Any]:
    """A model's ``__init__`` or ``fit``, which answers an unknown keyword with the one to use."""
    if inspect.getfullargspec(method).varkw:
        return method
    arguments = frozenset(_arguments(method))

    @wraps(method)
    def checked(self: Any, *args: Any, **keywords: Any) -> Any:
        for keyword in keywords:
            if keyword not in arguments:
                raise _unknown_keyword(type(self), method, keyword)
        return method(self, *args, **keywords)

    return checked
