"""The error for a keyword that a model, or its ``fit``, does not take."""

from collections.abc import Callable
from typing import Any

from bayeslong._messages import listing, nearest
from bayeslong._other_packages import keyword_remedy
from bayeslong.results.signatures import KeywordError, arguments_of, refusing_keywords


def _unknown_keyword(model: Any, method: Callable[..., Any], keyword: str) -> KeywordError:
    name, fitting, arguments = type(model).__name__, method.__name__ == "fit", arguments_of(method)
    known = arguments_of(model.__init__) + arguments_of(model.fit)
    if keyword in known:
        call = f"{name}(..., " if fitting else "fit("
        remedy = f" It goes in {call}{keyword}=...)."
    else:
        remedy = keyword_remedy(keyword, known) or nearest(keyword, arguments)
    return KeywordError(
        f"{name}{'.fit' * fitting}() got an unexpected keyword argument {keyword!r}."
        f"{remedy} It takes {listing(arguments, 30) or 'no arguments'}."
    )


def explaining_keywords(method: Callable[..., Any]) -> Callable[..., Any]:
    """A model's ``__init__`` or ``fit``, which answers an unknown keyword with the one to use."""
    return refusing_keywords(method, lambda model, name: _unknown_keyword(model, method, name))
