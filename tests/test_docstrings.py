"""Every public callable has a complete NumPy docstring, whose examples are true."""

import pytest

from docs import interface

PUBLIC = interface.callables()
WITH_EXAMPLES = [public for public in PUBLIC if ">>>" in (public.function.__doc__ or "")]


def test_docstrings_are_complete():
    faults = {public.name: interface.faults(public) for public in PUBLIC}
    assert {name: messages for name, messages in faults.items() if messages} == {}


@pytest.mark.examples
@pytest.mark.parametrize("public", WITH_EXAMPLES, ids=lambda public: public.name)
def test_examples_are_true(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert interface.failed_examples(public) == ""
