import pytest


@pytest.fixture(scope="session")
def science_samples(samples):
    if not (folder := samples.with_name("samples-science")).is_dir():
        pytest.skip("the public scientific sample files are not beside the checkout")
    return folder
