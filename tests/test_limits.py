import re

import bayeslong as bl


def test_the_docstring_of_the_limits_gives_each_with_its_value():
    documented = re.findall(r"^(\w+) : int, default (\w+)$", bl.limits.__doc__, re.MULTILINE)
    limits = {name: value for name, value in vars(bl.limits).items() if name.isupper()}
    assert {name: int(value) for name, value in documented} == limits
