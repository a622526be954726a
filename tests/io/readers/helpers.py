import pickle

import numpy as np
import pytest

from stpdask import InputError
from stpdask.base.raster import Window
from stpdask.base.settings import ReadSettings
from stpdask.io.opening import open_source


def noise(shape, dtype="uint8", top=None, seed=0):
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind in "fc":
        values = rng.normal(size=shape)
        return (values + 1j * rng.normal(size=shape) if dtype.kind == "c" else values).astype(dtype)
    native, limits = dtype.newbyteorder("="), np.iinfo(dtype)
    return rng.integers(limits.min, top or limits.max, shape, native, endpoint=True).astype(dtype)


def smooth(rows, columns, samples=3):
    y, x, s = np.ogrid[:rows, :columns, :samples]
    return (128 + 60 * np.sin(y / 9 + s) + 60 * np.cos(x / 13 - s)).astype("uint8")


def opened(source, **settings):
    return open_source(source, ReadSettings(**settings))


def pixels(source):
    return source.layout.from_tensor(source.read(Window.whole(source.layout.tensor_shape)))


def assert_reads(source, expected, windows=12):
    """The whole, and random windows of a pickled copy, equal `expected`."""
    assert source.layout.shape == expected.shape
    assert source.layout.dtype == expected.dtype.newbyteorder("=")
    np.testing.assert_array_equal(pixels(source), expected)
    tensor, copy, rng = (
        source.layout.to_tensor(expected),
        pickle.loads(pickle.dumps(source)),
        np.random.default_rng(1),
    )
    for _ in range(windows):
        window = Window(
            *(slice(*sorted(rng.choice(side + 1, 2, replace=False).tolist())) for side in tensor.shape)
        )
        found = copy.read(window)
        assert found.dtype == source.layout.dtype
        np.testing.assert_array_equal(found, tensor[window])


def refusal(source, **settings):
    """The one line with which opening fails."""
    with pytest.raises(InputError) as caught:
        opened(source, **settings)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])
    return path


SHOWN = {
    1: lambda a: a,
    2: lambda a: a[:, ::-1],
    3: lambda a: a[::-1, ::-1],
    4: lambda a: a[::-1],
    5: lambda a: a.swapaxes(0, 1),
    6: lambda a: np.rot90(a, -1),
    7: lambda a: a[::-1, ::-1].swapaxes(0, 1),
    8: lambda a: np.rot90(a),
}
"""What each value of the Orientation tag asks of a viewer."""


def assert_refused_when_cut(path, source=None):
    """Wherever the file ends, opening or reading it fails with one line that names it."""
    data = path.read_bytes()
    for size in (len(data) - 30, len(data) * 3 // 4, len(data) // 3, 140, 12):
        path.write_bytes(data[:size])
        with pytest.raises(InputError) as caught:
            pixels(opened(source or path))
        assert path.name in str(caught.value)
        assert "\n" not in str(caught.value)
    path.write_bytes(data)
