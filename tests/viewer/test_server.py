import asyncio
import json
import shutil
import signal
import threading
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlsplit

import ngff_zarr
import numpy as np
import psutil
import pytest
import tifffile
import xarray
import zarr
from PIL import Image

import stpdask
from stpdask.api.results.opening import model_of
from stpdask.cluster.machine import available_cores
from stpdask.viewer import cache
from stpdask.viewer.scene import Patch, Scene
from tests.pictures import noise, photograph
from tests.system import alive, free_port, one_line, started, until


def get(url, method="GET", **headers):
    parts = urlsplit(url)
    connection = HTTPConnection(parts.netloc, timeout=120)
    connection.request(method, parts.path, headers=headers)
    response = connection.getresponse()
    response.body = response.read()
    connection.close()
    return response


def whole_level(viewer, picture, level, index=0):
    scene = json.loads(get(viewer.page + "scene.json").body)
    side, depth = scene["sides"][level], scene["colours"] + (scene["opaque"] is not None)
    rows, columns = (-(-scene[name] // 2**level) for name in ("rows", "columns"))
    out = np.empty((rows, columns, depth))
    for top in range(0, rows, side):
        for left in range(0, columns, side):
            response = get(f"{viewer.page}tile/{picture}/{level}/{top // side}/{left // side}/{index}")
            assert response.status == 200, response.body
            part = out[top : top + side, left : left + side]
            part[:] = np.frombuffer(response.body, response.headers["X-Dtype"]).reshape(part.shape)
    return out


def cells(array, size):
    padded = np.pad(array, [(0, -side % size) for side in array.shape], constant_values=np.nan)
    return np.ma.masked_invalid(padded.reshape(len(padded) // size, size, -1, size))


@pytest.fixture(scope="module")
def picture(tmp_path_factory):
    pixels = photograph(530, 1100)
    return pixels, stpdask.compress(pixels, tmp_path_factory.mktemp("viewer") / "a.stp.zarr", psnr=32)


@pytest.fixture(scope="module")
def viewer(picture):
    with stpdask.view(picture[1].store, no_browser=True, allow_origin="https://Friend.example/") as served:
        yield served


@pytest.mark.every_python
@pytest.mark.parametrize("link", ["ome_zarr", "ome_zarr_v2"])
def test_zarr_and_ngff_zarr_read_every_level(picture, viewer, link):
    url, result = getattr(viewer, link), picture[1]
    group, images = zarr.open_group(url, mode="r"), ngff_zarr.from_ngff_zarr(url, validate=True).images
    assert sorted(group) == ["0", "1", "2"] and len(images) == 3
    for level, image in enumerate(images):
        expected = np.moveaxis(result.reconstruct(downsample=2**level).compute(), 2, 0)
        np.testing.assert_array_equal(group[str(level)][:], expected)
        np.testing.assert_array_equal(image.data.compute(), expected)
        assert list(image.dims) == ["c", "y", "x"] and image.scale["x"] == 2**level


def test_a_bound_holds_at_every_level_of_the_ome_zarr_though_the_page_sketches(tmp_path):
    source = photograph(256, 1280)[..., 0].astype("float32")
    result = stpdask.compress(source, tmp_path / "a", max_abs_error=12)
    means = cells(source, 4).mean((1, 3))
    with stpdask.view(result, no_browser=True) as viewer:
        sketch = whole_level(viewer, "sketch", 2)[..., 0]
        served = zarr.open_array(f"{viewer.ome_zarr}/2", mode="r")[:]
    assert abs(served - means).max() <= 12 and abs(result.pyramid()[2].compute() - means).max() <= 12
    assert 0 < abs(sketch - served).mean() < 2


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["helper", "server"])
def test_a_wide_store_has_a_helper_process_and_either_may_be_killed(victim, tmp_path):
    if available_cores() < 2:
        pytest.skip("needs two cores")
    result = stpdask.compress(photograph(64, 8300)[..., 0], tmp_path / "a", psnr=35)
    with started("view", result.store, "--json", "--no-browser") as process:
        viewer = SimpleNamespace(**json.loads(process.stdout.readline()))
        children = psutil.Process(process.pid).children()
        (helper,) = (child for child in children if "spawn_main" in " ".join(child.cmdline()))
        (helper if victim == "helper" else process).kill()
        if victim == "helper":
            np.testing.assert_array_equal(whole_level(viewer, "result", 2)[..., 0], result.pyramid()[2])
            process.terminate()
            assert process.wait(60) == 0
        until(lambda: not alive(children), "the helper to end")


def test_ranges_of_a_chunk(viewer):
    whole = get(url := f"{viewer.ome_zarr}/2/c/0/0/0").body
    for asked, part in (("3-9", whole[3:10]), ("5-", whole[5:]), ("-4", whole[-4:]), ("0-99999999", whole)):
        response = get(url, Range=f"bytes={asked}")
        assert (response.status, response.body) == (206, part)
    assert get(url, Range=f"bytes={len(whole)}-").status == 416


def test_axes_are_served_in_ome_order_with_their_holes():
    stack = noise((2, 20, 3, 30, 2)).astype("float32")
    stack[1, 5:9, 2] = np.nan
    result = stpdask.decompose(stack, axes="ZYTXC", block=2, rank=4)
    with stpdask.view(result, no_browser=True) as viewer:
        served = zarr.open_array(f"{viewer.ome_zarr}/0", mode="r")[:]
        assert get(f"{viewer.ome_zarr}/0/c/0/2/0/0/0").status == 404
    np.testing.assert_allclose(served, result.reconstruct().compute().transpose(2, 4, 0, 1, 3), atol=1e-5)


def test_complex_pixels_have_a_page_but_no_ome_zarr():
    result = stpdask.decompose(matrix := noise((12, 16), complex_=True), block=1, rank="full")
    with stpdask.view(result, no_browser=True) as viewer:
        assert viewer.ome_zarr is None
        np.testing.assert_allclose(whole_level(viewer, "result", 0)[..., 0], abs(matrix))


@pytest.mark.parametrize("marked", ["nan", "nodata", "mask"])
def test_source_and_error_at_every_level(marked, monkeypatch):
    monkeypatch.setattr("stpdask.viewer.scene.PIECE_SAMPLES", 2**13)
    values = (100 * noise((2, 75, 1101))).astype("float32" if marked == "nan" else "int16")
    hidden = np.zeros(values.shape, bool)
    hidden[1, 10:33, 203:777] = True
    source = np.where(hidden, values.dtype.type(np.nan if marked == "nan" else -9999), values)
    source = np.ma.masked_array(values, hidden) if marked == "mask" else source
    options = {"nodata": -9999} if marked == "nodata" else {}
    result = stpdask.decompose(source, axes="ZYX", block=(5, 3), rank=3, **options)
    truth = np.where(hidden, np.nan, values)[1].astype(float)
    error = abs(result.reconstruct()[1].compute() - truth)
    with stpdask.view(result, source=source, no_browser=True) as viewer:
        for level in range(3):
            means = cells(truth, 2**level).mean((1, 3)).filled(np.nan)
            np.testing.assert_allclose(whole_level(viewer, "source", level, 1)[..., 0], means, atol=0.5)
            largest = cells(error, 2**level).max((1, 3)).filled(np.nan)
            np.testing.assert_allclose(whole_level(viewer, "error", level, 1)[..., 0], largest, atol=1e-3)
            assert (np.isnan(whole_level(viewer, "result", level, 1)[..., 0]) == np.isnan(means)).all()
        assert json.loads(get(viewer.page + "value/10/203/1").body) == {
            "result": "no data",
            "source": "no data",
        }
        assert json.loads(get(viewer.page + "value/74/1100/1").body)["source"] == str(values[1, 74, 1100])


def test_the_classes_of_an_exact_store_are_those_of_its_source_at_every_level(tmp_path, monkeypatch):
    monkeypatch.setattr("stpdask.viewer.scene.VOTING_SIDE", 256)
    codes = 5 * np.random.default_rng(0).integers(0, 3, (301, 1101), "uint8")
    codes[:40] = 0
    table = np.zeros((3, 256), "uint16")
    table[0, [5, 10]] = 65535
    tifffile.imwrite(tmp_path / "a.tif", codes, colormap=table)
    result = stpdask.compress(tmp_path / "a.tif", tmp_path / "s", nodata=0)
    with stpdask.view(result, source=tmp_path / "a.tif", no_browser=True) as viewer:
        for level in range(3):
            source = whole_level(viewer, "source", level)
            np.testing.assert_array_equal(source, whole_level(viewer, "sketch", level))
            assert set(source[np.isfinite(source)]) == {5, 10}


def test_a_long_axis_has_a_date_for_every_index(monkeypatch):
    monkeypatch.setattr("stpdask.viewer.captions.MAX_LABELS", 2)
    time = ("time", np.arange(70), {"units": "days since 2000-01-01", "calendar": "noleap"})
    field = xarray.DataArray(noise((70, 4, 5)), {"time": time}, ("time", "y", "x"))
    with stpdask.view(stpdask.decompose(field, block=1, rank=1), no_browser=True) as viewer:
        assert json.loads(get(viewer.page + "label/0/59").body) == "2000-03-01 (noleap)"
        assert get(viewer.page + "label/0/70").status == get(viewer.page + "label/1/0").status == 404


def test_a_source_without_tiles_is_staged_until_the_end(picture, tmp_path, monkeypatch, as_if_large):
    monkeypatch.setattr("stpdask.viewer.opening.SCREENFUL", (256, 256, 64))
    Image.fromarray(picture[0]).save(tmp_path / "a.png", compress_level=0)
    (scratch := tmp_path / "scratch").mkdir()
    with stpdask.view(picture[1], source=tmp_path / "a.png", scratch=scratch, no_browser=True) as viewer:
        np.testing.assert_array_equal(whole_level(viewer, "source", 0), picture[0])
        assert list(scratch.iterdir())
    assert not list(scratch.iterdir())
    with pytest.raises(ConnectionRefusedError):
        get(viewer.page)


def test_who_may_ask_for_what(viewer):
    own, document = urlsplit(viewer.page), f"{viewer.ome_zarr}/zarr.json"
    listening = [one.laddr for one in psutil.Process().net_connections() if one.status == "LISTEN"]
    assert [address.ip for address in listening if address.port == own.port] == ["127.0.0.1"]
    assert get(viewer.page, Host="localhost:1234", Origin="http://localhost:1234").status == 200  # a tunnel
    assert get(viewer.page, Host=f"site.example:{own.port}").status == 403
    for path in ("", "0" * 32 + "/", f"{own.path[1:-2]}/scene.json"):
        response = get(f"http://{own.netloc}/{path}")
        assert response.status == 403 and own.path[1:-1].encode() not in response.body
    for path in ("../server.py", "zarr.json", "tile/source/0/0/0/0", "tile/result/3/0/0/0", "value/530/0/0"):
        assert get(viewer.page + path).status == 404
    assert [get(document, method).status for method in ("HEAD", "PUT", "DELETE")] == [200, 405, 405]
    assert get(document, Origin="https://site.example").status == 403
    assert get(viewer.page + "scene.json", Origin="https://friend.example").status == 403
    for url, method, status in (
        (document, "GET", 200),
        (document, "OPTIONS", 204),
        (document + "x", "GET", 404),
    ):
        response = get(url, method, Origin="https://friend.example")
        assert (response.status, response.headers["Access-Control-Allow-Origin"]) == (
            status,
            "https://friend.example",
        )


def test_what_is_refused(picture, viewer):
    for options, words in [
        ({"port": urlsplit(viewer.page).port}, "already in use"),
        ({"allow_origin": "*"}, "expected a site"),
        ({"source": picture[0][:50]}, "50 x 1100 x 3"),
        ({"axes": "YXS"}, "source"),
    ]:
        with pytest.raises(stpdask.InputError, match=words):
            stpdask.view(picture[1], no_browser=True, **options)


def test_a_damaged_store_is_an_error_not_a_fill_value(tmp_path):
    result = stpdask.compress(noise((512, 4096)).astype("float32"), tmp_path / "a", psnr=60)
    with stpdask.view(result.store, no_browser=True) as viewer:
        shutil.rmtree(result.store)
        side = json.loads(get(viewer.page + "scene.json").body)["sides"][0]
        response = get(f"{viewer.ome_zarr}/0/c/0/{4095 // side}")
    assert response.status == 500 and result.store.encode() in response.body


def test_a_tile_is_decoded_once_given_up_when_unwanted_and_forgotten(picture, monkeypatch):
    scene, decoded, begun, release = (
        Scene(model_of(picture[1]), None),
        [],
        threading.Event(),
        threading.Event(),
    )

    def decode(tile, proceed):
        begun.set()
        release.wait(60)
        proceed()
        decoded.append(tile)
        return Patch(np.zeros(10, "uint8"), None)

    monkeypatch.setattr(scene, "decode", decode)
    monkeypatch.setattr(cache, "KEPT_BYTES", 25)

    async def ask():
        tiles = cache.TileCache(scene)
        alone, quitter, *others = (asyncio.ensure_future(tiles.get(name)) for name in "xaaa")
        await asyncio.to_thread(begun.wait)
        alone.cancel(), quitter.cancel()
        await asyncio.wait([alone, quitter])
        release.set()
        await asyncio.gather(*others)
        for name in "bacab":
            await tiles.get(name)
        tiles.close()

    asyncio.run(ask())
    assert decoded == list("abcb")


@pytest.mark.slow
def test_the_command_serves_a_store_at_a_url_until_it_is_stopped(picture, cli):
    folder, _, name = picture[1].store.rpartition("/")
    with started(port := free_port(), "-b", "127.0.0.1", "-d", folder, module="http.server"):
        url = f"http://127.0.0.1:{port}/{name}"
        one_line(cli("view", f"{folder}/none", "--no-browser"), 2, "none")
        with started("view", url, "--json", "--no-browser", "--port", wanted := free_port()) as process:
            links = json.loads(process.stdout.readline())
            assert urlsplit(links["page"]).port == wanted and b"<canvas" in get(links["page"]).body
            corner = zarr.open_group(links["ome_zarr"], mode="r")["0"][1, -40:, -50:]
            np.testing.assert_array_equal(corner, picture[1].reconstruct()[-40:, -50:, 1])
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60) == ("", "") and process.returncode == 0
