"""The public callables, and the checks of their docstrings.

A function or class is public if ``__all__`` lists it, or if it is what a public call returns. A
member of such a class is public if ``docs/api.md`` names it. The tests and the site's reference
both work from this list. To see what is wrong under some source paths::

    python docs/interface.py bayeslong/select             # numpydoc's rules
    python docs/interface.py bayeslong/select --examples  # the doctests
"""

import argparse
import doctest
import inspect
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpydoc.docscrape import get_doc_object
from numpydoc.validate import Validator, validate

import bayeslong as bl
from bayeslong.results.pooling import PooledFit
from bayeslong.results.selection import Selection
from bayeslong.results.summary import Summary

ROOT = Path(__file__).parent.parent

#: The rules of numpydoc that we leave out: the position of the quotes, a summary in the
#: imperative, and the sections that are optional here (extended summary, See Also, Examples).
WAIVED = {"GL01", "GL02", "SS05", "ES01", "SA01", "EX01"}

#: A property is documented like an attribute, and a class of results is not built by its users.
NOT_CALLED = {"PR01", "RT01"}

#: These hand any further keywords to another package, whose arguments we cannot list.
PASS_ON = {"sample"}


@dataclass(frozen=True)
class Public:
    """One public name, its object, and whether users call it."""

    name: str
    value: Any
    called: bool

    @property
    def function(self) -> Any:
        """What holds the source: the class, the function, or a property's getter."""
        if isinstance(self.value, property):
            return self.value.fget
        return self.value.func if isinstance(self.value, cached_property) else self.value

    @property
    def source(self) -> Path:
        return Path(inspect.getsourcefile(inspect.unwrap(self.function))).relative_to(ROOT)


def exported() -> dict[str, Any]:
    """The functions and classes in ``__all__``, of the package and of its public modules."""
    names = {}
    for name in bl.__all__:
        value = getattr(bl, name)
        if inspect.ismodule(value):
            inner = getattr(value, "__all__", ())
            names |= {f"bayeslong.{name}.{x}": getattr(value, x) for x in inner}
        else:
            names[f"bayeslong.{name}"] = value
    return {name: value for name, value in names.items() if callable(value)}


def models() -> list[type]:
    return [value for value in exported().values() if hasattr(value, "fit_class")]


def returned() -> dict[str, type]:
    """The classes that public calls return, but that users have no need to import."""
    results = [model.fit_class for model in models()]
    results += [*bl.TestResult.__subclasses__(), Selection, *Selection.__subclasses__()]
    results += [PooledFit, Summary]
    return {f"{cls.__module__}.{cls.__name__}": cls for cls in results}


@cache
def _named_in_api(of_models: bool) -> frozenset[str]:
    """The names in the code spans of api.md. Those of a model's members are in one paragraph."""
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    if of_models:
        text = text.partition("\nA model has ")[2].partition("\n\n")[0]
    code = re.findall(r"`([^`]+)`", text)
    return frozenset(re.sub(r"\(.*", "", span).split(".")[-1] for span in code)


def members(cls: type) -> dict[str, Any]:
    """The public methods and properties of a class, with those that it inherits."""
    names = sorted(_named_in_api(cls in models()))
    named = {name: inspect.getattr_static(cls, name, None) for name in names}
    return {
        name: value
        for name, value in named.items()
        if not name.startswith("_")
        and (inspect.isfunction(value) or isinstance(value, property | cached_property))
    }


@cache
def callables() -> tuple[Public, ...]:
    """Every public function, class and member. An inherited member is listed once."""
    listed: dict[int, Public] = {}
    for name, value in (exported() | returned()).items():
        is_class = inspect.isclass(value)
        listed.setdefault(id(value), Public(name, value, not is_class or value in models()))
        for member, inner in (members(value) if is_class else {}).items():
            public = Public(f"{name}.{member}", inner, inspect.isfunction(inner))
            listed.setdefault(id(inner), public)
    return tuple(listed.values())


def _signature_faults(public: Public, validator: Validator) -> Iterator[str]:
    described = validator.doc_all_parameters
    for name, parameter in inspect.signature(public.value).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD and public.value.__name__ not in PASS_ON:
            yield f'"**{name}" hides arguments'
        optional = parameter.default is not parameter.empty and name in described
        if optional and not re.search("default|optional", described[name][0]):
            yield f'The type of "{name}" does not end with its default, or with "optional"'


def faults(public: Public) -> list[str]:
    """What a docstring lacks, by numpydoc's rules and by ours on defaults and hidden arguments."""
    validator = Validator(get_doc_object(public.function))
    waived = WAIVED if public.called else WAIVED | NOT_CALLED
    errors = validate(public.name, validator_cls=lambda **_: validator)["errors"]
    messages = [f"{code} {message}" for code, message in errors if code not in waived]
    if public.called:
        messages += _signature_faults(public, validator)
    return messages


def failed_examples(public: Public) -> str:
    """Run a docstring's examples, and give doctest's report of those that fail."""
    names = {"bl": bl, "np": np, "pd": pd}
    text = public.function.__doc__ or ""
    test = doctest.DocTestParser().get_doctest(text, names, public.name, str(public.source), 0)
    report: list[str] = []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runner.run(test, out=report.append)
    plt.close("all")
    return "".join(report)


def main() -> int:
    parser = argparse.ArgumentParser(description="Check the docstrings of the public callables.")
    parser.add_argument("paths", nargs="*", default=[""], help="beginnings of source paths")
    parser.add_argument("--examples", action="store_true", help="run the doctests instead")
    options = parser.parse_args()
    chosen = [x for x in callables() if str(x.source).startswith(tuple(options.paths))]
    wrong = 0
    for public in chosen:
        report = failed_examples(public) if options.examples else "\n  ".join(faults(public))
        if report:
            print(f"{public.name} ({public.source})\n  {report}")
            wrong += 1
    print(f"{wrong} of {len(chosen)} have faults")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
