import pytest

from tests.input.examples import EXAMPLES, panel


@pytest.fixture(params=EXAMPLES)
def name(request):
    return request.param


@pytest.fixture
def data():
    return panel()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.bl"
