"""Stores whose checksums are right and whose contents are not."""

import base64
import copy
import json
import random
import shutil
import tracemalloc
import zlib

import numpy as np
import pytest

import stpdask
from stpdask import InputError
from stpdask.base.files.folders import LocalFolder
from stpdask.base.raster import Window
from stpdask.store.arrays import ZarrArrays
from stpdask.store.manifest import _digest, group_json
from stpdask.store.opening import open_model
from stpdask.store.workspace import checksum
from tests.pictures import photograph

GONE = object()
ODD = [GONE, None, True, -1, 0, 1, 3, 2.5, 10**6, 2**31 - 1, 10**30, "", "x", "../..", [], [[]], {}, {"a": 1}]
ODD += ["dct", "pca", "float16", "complex64", "object", "YXS", "XYS", "YYS", [0, 0], [10**9, 10**9], "-" * 8]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = tmp_path_factory.mktemp("sound") / "s"
    picture = photograph(24, 30)
    options = {"block": (4, 3), "rank": 2, "terms": 2, "transform": "pca"}
    stpdask.decompose(picture, path, nodata=int(picture[0, 0, 0]), **options)
    return path


class Forgery:
    def __init__(self, sound, folder):
        self.path = shutil.copytree(sound, folder / "s")
        self.manifest = json.loads((sound / "zarr.json").read_text())["attributes"]["stpdask"]
        self.generation = self.path / self.manifest["generation"]

    def sign(self, manifest):
        manifest.pop("checksum", None)
        (self.path / "zarr.json").write_bytes(group_json({**manifest, "checksum": _digest(manifest)}))

    def replace(self, name, change):
        arrays = ZarrArrays(LocalFolder(str(self.generation)))
        values = change(arrays.read(name))
        arrays.put(name, values)
        tail = next((self.generation / name).glob("c.*")).read_bytes()[-4:]
        seals = {"metadata": f"{checksum(arrays.spec(name).to_json()):08x}", "files": tail.hex()}
        self.sign(self.manifest | {"arrays": self.manifest["arrays"] | {name: seals}})

    def use(self):
        """Whether it gave pixels. Anything but those or an InputError fails the test."""
        try:
            stpdask.open(self.path).info()
            model = open_model(self.path)
            shape = tuple(min(side, 40) for side in model.layout.tensor_shape)
            assert model.read(Window.whole(shape)).shape == shape
        except InputError as error:
            assert str(self.path) in str(error)
            return False
        return True


@pytest.fixture
def forgery(sound, tmp_path):
    return Forgery(sound, tmp_path)


def places(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, item in items:
        yield (*path, key)
        yield from places(item, (*path, key))


def changed(document, place, value):
    node = document = copy.deepcopy(document)
    for key in place[:-1]:
        node = node[key]
    if value is GONE:
        del node[place[-1]]
    else:
        node[place[-1]] = value
    return document


def test_any_field_gives_a_clear_error_or_pixels(forgery):
    chance, outcomes = random.Random(0), []
    fields = [place for place in places(forgery.manifest) if place[0] != "provenance" or len(place) < 3]
    tracemalloc.start()
    try:
        for place in fields:
            for value in chance.sample(ODD, 3):
                forgery.sign(changed(forgery.manifest, place, value))
                outcomes.append(forgery.use())
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert 0.1 < np.mean(outcomes) < 0.5


def test_any_field_of_an_array_gives_a_clear_error_or_the_same_pixels(forgery):
    chance, window = random.Random(1), Window.whole((24, 30, 3))
    pixels, refused = open_model(forgery.path).read(window), 0
    for name in forgery.manifest["arrays"]:
        file = forgery.generation / name / "zarr.json"
        text = file.read_bytes()
        for place in places(json.loads(text)):
            file.write_text(json.dumps(changed(json.loads(text), place, chance.choice(ODD))))
            seal = f"{checksum(file.read_bytes()):08x}"
            forgery.sign(changed(forgery.manifest, ("arrays", name, "metadata"), seal))
            if forgery.use():
                np.testing.assert_array_equal(open_model(forgery.path).read(window), pixels)
            else:
                refused += 1
        file.write_bytes(text)
    assert refused > 80


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("ranks", lambda ranks: ranks + 1),
        ("ranks", lambda ranks: ranks * 0),
        ("ranks", lambda ranks: ranks + 2**31),
        ("ranks", lambda ranks: -ranks.astype("int32")),
        ("ranks", lambda ranks: ranks[:1]),
        ("u", lambda u: u[:-1]),
        ("v", lambda v: v[:, 1:]),
        ("sigma", lambda sigma: sigma[None]),
        ("c", lambda c: c.swapaxes(1, 2)),
        ("holes", lambda holes: holes + 100),
        ("holes", lambda holes: holes[1:]),
    ],
)
def test_arrays_that_do_not_fit_the_manifest_fail_reading_and_verify(forgery, name, change):
    forgery.replace(name, lambda values: values)
    assert forgery.use()
    forgery.replace(name, change)
    assert not forgery.use()
    with pytest.raises(InputError, match=r"cannot be read|smaller array"):
        stpdask.verify(forgery.path)


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("generation",), "../elsewhere"),
        (("source", "dtype"), "O"),
        (("source", "metadata", "bits"), 9),
        (("source", "metadata", "nodata"), 256),
        (("model", "block"), [-4, 3]),
        (("model", "transform"), "fft"),
        (("arrays", "u", "files"), "-" * 8),
        (("provenance", "settings"), json.loads("[" * 200 + "]" * 200)),
    ],
)
def test_a_field_that_cannot_be_is_refused_on_opening(forgery, place, value):
    forgery.sign(changed(forgery.manifest, place, value))
    with pytest.raises(InputError, match=r"s/zarr\.json is malformed"):
        stpdask.open(forgery.path)


def test_words_of_a_coordinate_cannot_ask_for_gigabytes(forgery):
    words = base64.b64encode(zlib.compress(json.dumps(["x" * 200_000, *[""] * 99_999]).encode())).decode()
    coordinate = {"axes": "S", "shape": [3], "dtype": "str", "data": words}
    forgery.sign(changed(forgery.manifest, ("source", "metadata", "coordinates"), {"name": coordinate}))
    with pytest.raises(InputError, match="its words would take more than"):
        stpdask.open(forgery.path)
