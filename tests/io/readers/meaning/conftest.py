import pytest

import stpdask
from stpdask.base.meaning.fields import from_json, to_json
from stpdask.base.raster import Window
from stpdask.kernels.samples.holes import find_holes
from stpdask.store.model import HOLES
from tests.io.readers.helpers import opened, pixels
from tests.io.writers.conftest import small_tiles, write  # noqa: F401
from tests.io.writers.models import KnownModel


@pytest.fixture
def carry(write):  # noqa: F811
    """From a source to an output through an exact model, with the metadata as a store's JSON keeps them."""

    def run(source, name, reading=None, **options):
        source = opened(source, **(reading or {}))
        metadata = from_json(stpdask.base.report.to_json_value(to_json(source.metadata)))
        model = KnownModel(pixels(source), source.layout.axes, **to_json(metadata))
        if metadata.holes.masked:
            whole = Window.whole(source.layout.tensor_shape)
            model.arrays.put(HOLES, find_holes(source.read(whole), metadata, source.mask(whole)))
        return write(model, name, **options)

    return run
