import pytest

from tests.api.results.cases import CASES, Case


@pytest.fixture(scope="session", params=CASES)
def case(request, tmp_path_factory):
    """Every second one is a store, and the others are in memory."""
    stored = list(CASES).index(request.param) % 2
    return Case.of(request.param, tmp_path_factory.mktemp("case") / "a.stp.zarr" if stored else None)
