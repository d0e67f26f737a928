"""The pages of the site's API reference, written from the list in ``docs/interface.py``."""

import inspect
from typing import Any

import bayeslong as bl
from docs import interface

#: The pages that list public names, each with its title and its introduction.
SECTIONS = {
    "models": ("Models", "A model is built from a formula and a table."),
    "results": ("Results", "These are what the models and the functions return."),
    "functions": ("Functions", "These compare, pool, load and study fits."),
    "gof": ("Tests of fit", ".. automodule:: bayeslong.gof"),
    "select": ("Selection of terms", ".. automodule:: bayeslong.select"),
    "simulate": ("Simulation", ".. automodule:: bayeslong.simulate"),
    "datasets": ("Data sets", ".. automodule:: bayeslong.datasets"),
}

#: The modules that are short enough to stand whole on one page.
SHORT_MODULES = {"errors": "Errors and warnings", "limits": "Limits"}

PUBLIC = interface.exported() | interface.returned()

#: Where each public class is documented. An exported name wins over that of the defining module.
CLASSES = {value: name for name, value in reversed(PUBLIC.items()) if inspect.isclass(value)}


def _heading(text: str, line: str = "=") -> str:
    return f"{text}\n{line * len(text)}\n\n"


def _last(name: str) -> str:
    return name.rpartition(".")[2]


def _summary(value: Any) -> str:
    return " ".join((inspect.getdoc(value) or "").partition("\n\n")[0].split())


def _table(cells: dict[str, str]) -> str:
    rows = "".join(f"   * - {left}\n     - {right}\n" for left, right in cells.items())
    return f".. list-table::\n   :widths: 30 70\n\n{rows}\n"


def _links(values: dict[str, Any]) -> str:
    """Links to some public names, each beside the summary of its docstring."""
    return _table({f":py:obj:`~{name}`": _summary(value) for name, value in values.items()})


def _class_page(name: str, cls: type) -> str:
    """A class with its members. Those that a public parent documents are only linked to."""
    inherited = {
        id(value): f"{CLASSES[parent]}.{member}"
        for parent in cls.__mro__[1:]
        if parent in CLASSES
        for member, value in interface.members(parent).items()
    }
    members = interface.members(cls)
    own = [member for member, value in members.items() if id(value) not in inherited]
    links = {inherited.get(id(value), f"{name}.{x}"): value for x, value in members.items()}
    # Users build models only, so the arguments of the other classes are not shown.
    text = f".. autoclass:: {name}{'' if cls in interface.models() else '()'}\n\n"
    if hasattr(cls, "fit_class"):
        text += f"   Its ``fit()`` returns a :py:class:`~{CLASSES[cls.fit_class]}`.\n\n"
    if links:
        text += _heading("Methods and properties", "-") + _links(links)
    module = name.rpartition(".")[0]
    for member in own:
        kind = "method" if inspect.isfunction(members[member]) else "property"
        text += f".. auto{kind}:: {module}::{_last(name)}.{member}\n\n"
    return text


def _object_page(name: str, value: Any) -> str:
    title = name.replace("bayeslong.", "bl.") if name in interface.exported() else _last(name)
    if inspect.isclass(value):
        return _heading(title) + _class_page(name, value)
    return _heading(title) + f".. autofunction:: {name}\n"


def _list_page(title: str, introduction: str, values: dict[str, Any]) -> str:
    entries = "".join(f"   {name}\n" for name in values)
    toctree = f".. toctree::\n   :hidden:\n\n{entries}"
    return f"{_heading(title)}{introduction}\n\n{_links(values)}{toctree}"


def _section(name: str, value: Any) -> str:
    """The page that lists a public name."""
    if name in interface.exported() and name.count(".") == 2:
        return name.split(".")[1]
    if value in interface.models():
        return "models"
    return "results" if inspect.isclass(value) else "functions"


def pages() -> dict[str, str]:
    """The reStructuredText of every page of the reference, by the name of its file."""
    sections: dict[str, dict[str, Any]] = {}
    for name, value in PUBLIC.items():
        if not inspect.isclass(value) or CLASSES[value] == name:
            sections.setdefault(_section(name, value), {})[name] = value

    text = {}
    for section, (title, introduction) in SECTIONS.items():
        text[section] = _list_page(title, introduction, sections[section])
        text |= {name: _object_page(name, value) for name, value in sections[section].items()}
    titles = {f"``{name}``": title for name, title in bl.datasets.list()["title"].items()}
    text["datasets"] += "\n" + _heading("The bundled data", "-") + _table(titles)
    for module, title in SHORT_MODULES.items():
        text[module] = f"{_heading(title)}.. automodule:: bayeslong.{module}\n   :members:\n"
    return text
