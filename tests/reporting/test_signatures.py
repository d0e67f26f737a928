"""Docstrings that borrow from others, and the errors of methods that spell out their arguments."""

import inspect

import pytest

from bayeslong.errors import OptionError
from bayeslong.results.signatures import documented_like
from tests.input.examples import EXAMPLES, fitted


def source(a, b=1, c=2):
    """Add.

    Parameters
    ----------
    a : int
        The first,
        on two lines.
    b, c : int, default 1 and 2
        The others.

    Returns
    -------
    int
        The sum.

    Notes
    -----
    Not to be copied.
    """


def test_missing_entries_are_copied_in_the_order_of_the_signature():
    @documented_like(source)
    def target(new, a):
        """Subtract.

        Parameters
        ----------
        new : str
            Its own.
        """

    assert target.__doc__.splitlines() == [
        *("Subtract.", "", "Parameters", "----------", "new : str", "    Its own."),
        *("a : int", "    The first,", "    on two lines.", ""),
        *("Returns", "-------", "int", "    The sum."),
    ]
    twin = documented_like(source)(lambda a, b, c: None)
    assert twin.__doc__ == inspect.getdoc(source).partition("\n\nNotes")[0]


@pytest.mark.parametrize("name", EXAMPLES)
def test_predict_answers_another_packages_keyword_with_ours(name):
    with pytest.raises(OptionError, match=r"no option 'newdata'\. Give the rows first"):
        fitted(name).predict(newdata=None)
