"""Public files as users bring them."""

import numpy as np
import pytest

from tests.io.readers.helpers import assert_reads, opened, pixels
from tests.io.readers.viewers import NAMES, as_a_viewer_shows


@pytest.mark.parametrize("name", NAMES)
def test_pixels(samples, name, request):
    expected, source = as_a_viewer_shows(samples / name), opened(samples / name)
    if "jpeg" in name and not name.startswith("jpeg"):  # JPEG decoders may differ in how they upsample colour
        assert np.abs(pixels(source).astype(int) - expected).mean() < 1
        expected = pixels(source)
    assert_reads(source, expected, windows=0)
    request.getfixturevalue("as_if_large")
    assert_reads(opened(samples / name), expected, windows=2)
