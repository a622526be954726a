"""Sources behind URLs, against servers on loopback."""

import functools
import http.server
import os
import pickle
import threading

import h5py
import numpy as np
import pytest
import s3fs
import tifffile
import xarray
import zarr
from astropy.io import fits
from PIL import Image

import stpdask
from stpdask.base.files.folders import open_folder
from stpdask.base.raster import Window
from tests.io.readers.helpers import assert_reads, noise, opened, pixels, refusal
from tests.io.readers.science import test_links
from tests.system import one_line

pytestmark = [pytest.mark.slow, pytest.mark.every_python, pytest.mark.usefixtures("as_if_large")]

DATA = noise((100, 120, 3))
ASKED = []


def upload(s3, path):
    s3.put(str(path), f"bucket/{path.name}", recursive=path.is_dir())
    return f"s3://bucket/{path.name}"


def test_a_window_of_a_tiff_fetches_only_its_tiles(s3, tmp_path, monkeypatch):
    data = noise((2048, 2048))
    tifffile.imwrite(tmp_path / "big.tif", data, tile=(128, 128), compression="zlib")
    url, fetched, call = upload(s3, tmp_path / "big.tif"), [], s3fs.S3FileSystem._call_s3

    async def counted(self, method, *arguments, **options):
        response = await call(self, method, *arguments, **options)
        if method == "get_object":
            fetched.append(response["ContentLength"])
        return response

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", counted)
    source = opened(url)
    assert 0 < sum(fetched) < data.nbytes // 10
    fetched.clear()
    window = source.read(Window(slice(128, 384), slice(512, 1024), slice(0, 1)))
    np.testing.assert_array_equal(window[..., 0], data[128:384, 512:1024])
    assert len(fetched) == 2 and sum(fetched) < 1.01 * window.nbytes


@pytest.mark.parametrize("name", ["raw.tif", "a.npy", "a.png", "a.zarr"])
def test_formats_on_s3(s3, tmp_path, name):
    def save(data):
        path = tmp_path / name
        if name.endswith("zarr"):
            zarr.create_array(path, data=data, chunks=(50, 60, 3), overwrite=True)
            s3.put(f"{path}/", f"bucket/{name}/", recursive=True)
            return f"s3://bucket/{name}"
        np.save(path, data) if name.endswith("npy") else Image.fromarray(data).save(path)
        return upload(s3, path)

    source = opened(save(DATA))
    assert_reads(source, DATA, windows=2)
    before = source.fingerprint()
    assert opened(source.name).fingerprint() == before
    assert opened(save(DATA[::-1])).fingerprint() != before


def test_frames_on_s3_are_ingested_to_s3(s3, tmp_path):
    (folder := tmp_path / "frames").mkdir()
    for number, frame in zip((1, 2, 10), np.moveaxis(DATA, 2, 0), strict=True):
        Image.fromarray(frame).save(folder / f"{number}.png")
    (folder / "notes.txt").write_text("stray")
    url = upload(s3, folder)
    np.testing.assert_array_equal(pixels(opened(f"{url}/*.png")), np.moveaxis(DATA, 2, 0))
    stpdask.ingest(url, "s3://bucket/out.zarr")
    np.testing.assert_array_equal(stpdask.read("s3://bucket/out.zarr").data, np.moveaxis(DATA, 2, 0))


def test_refusals_on_s3(s3, tmp_path):
    assert "no such file" in refusal("s3://bucket/none.tif")
    tifffile.imwrite(tmp_path / "a.tif", DATA, compression="zlib")
    s3.pipe("bucket/cut.tif", (tmp_path / "a.tif").read_bytes()[:9000])
    assert "truncated" in refusal("s3://bucket/cut.tif")


class Ranges(http.server.SimpleHTTPRequestHandler):
    def send_head(self):
        ASKED.append(self.path)
        return super().send_head()

    def list_directory(self, path):
        self.send_error(404)

    def do_GET(self):
        if "Range" not in self.headers or "whole" in self.path:
            return super().do_GET()
        start, stop = self.headers["Range"].removeprefix("bytes=").split("-")
        with open(self.translate_path(self.path), "rb") as file:  # noqa: PTH123
            body = file.read()[int(start) : int(stop) + 1 if stop else None]
        if not body:
            return self.send_error(416)
        self.send_response(206)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def site(tmp_path):
    handler = functools.partial(Ranges, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_http_and_its_credentials(tmp_path, site):
    for name in ("a.tif", "whole.tif"):
        tifffile.imwrite(tmp_path / name, DATA, tile=(32, 32), compression="zlib")
    zarr.create_array(tmp_path / "a.zarr", data=DATA, chunks=(50, 60, 3))
    source = opened(f"http://user:secret@{site}/a.tif?token=secret")
    assert_reads(source, DATA, windows=2)
    assert "secret" not in repr([source.name, source.notes, source.fingerprint()])
    assert "secret" not in refusal(f"http://user:secret@{site}/none.tif?token=secret")
    assert_reads(opened(f"http://{site}/a.zarr"), DATA, windows=2)
    with pytest.raises(stpdask.InputError, match="does not serve byte ranges"):
        pixels(opened(f"http://{site}/whole.tif"))


def test_an_array_with_keys_of_its_own_stays_in_this_process(s3, tmp_path):
    zarr.create_array(tmp_path / "own.zarr", data=DATA, chunks=(50, 60, 3))
    url = upload(s3, tmp_path / "own.zarr")
    assert opened(zarr.open_array(url, mode="r")).locations == (url,)
    source = opened(zarr.open_array(url, mode="r", storage_options={"key": "mine", "secret": "hush"}))
    assert source.locations == () and source.fingerprint() != source.fingerprint()
    np.testing.assert_array_equal(pixels(source), DATA)


@pytest.mark.parametrize("dated", [True, False])
def test_a_file_on_a_web_server_is_checked_if_it_has_a_time(tmp_path, site, monkeypatch, dated):
    def send_header(self, name, value, send=Ranges.send_header):
        if dated or name != "Last-Modified":
            send(self, name, value)

    monkeypatch.setattr(Ranges, "send_header", send_header)
    np.save(tmp_path / "a.npy", DATA)
    source = opened(f"http://user:secret@{site}/a.npy?token=secret")
    assert source.versions.fault() is None
    os.utime(tmp_path / "a.npy", (1e9, 1e9))
    fault = source.versions.fault()
    assert (fault is not None) == dated and "secret" not in str(fault)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_is_never_asked_for_past_its_end(s3, tmp_path, site, kind):
    fits.HDUList([fits.PrimaryHDU(), kind(DATA)]).writeto(tmp_path / "a.fits")
    for url in (upload(s3, tmp_path / "a.fits"), f"http://{site}/a.fits"):
        assert_reads(opened(url), DATA, windows=2)


def test_a_web_server_without_listings_has_a_grown_and_nested_zarr(tmp_path, site):
    group, keys = zarr.create_group(tmp_path / "a.zarr", zarr_format=2), {"name": "v2", "separator": "/"}
    array = group.create_array("deep/v", data=DATA[:50], chunks=(50, 60, 3), chunk_key_encoding=keys)
    zarr.consolidate_metadata(group.store)
    array.append(DATA[50:])
    described = tmp_path / "a.zarr/deep/v/.zarray"
    described.write_text(described.read_text().replace('"dimension_separator": "/",', ""))
    assert "separator" not in described.read_text()
    assert_reads(opened(f"http://{site}/a.zarr"), DATA, windows=2)


@pytest.mark.parametrize("write", [test_links.virtual, test_links.external, test_links.linked])
def test_a_source_at_a_url_reaches_no_local_file(tmp_path, site, write):
    test_links.write_part(tmp_path / "part.h5")
    write(tmp_path / "a.h5", str(tmp_path / "part.h5"))
    assert "only followed from a file on disk" in refusal(f"http://{site}/a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["own"] = DATA
    assert_reads(source := opened(f"http://{site}/a.h5"), DATA, windows=1)
    assert not source.metadata.described()


def test_a_vrt_asks_a_server_only_for_pixels(tmp_path, site, cli):
    test_links.write_part(tmp_path / "part.tif")
    test_links.vrt(path := tmp_path / "a.vrt", f"/vsicurl/http://{site}/part.tif", relative=0)
    ASKED.clear()
    assert "outside its folder" in refusal(path, refuse_outside_links=True)
    assert site in opened(path).cautions[0] and not ASKED
    assert cli("ingest", path, tmp_path / "a.zarr").returncode == 0
    np.testing.assert_array_equal(zarr.open(tmp_path / "a.zarr"), test_links.PIXELS)
    (tmp_path / "part.tif").unlink()
    one_line(cli("ingest", path, tmp_path / "b.zarr"), 2, "part.tif cannot be read")


def test_xarray_takes_storage_options(s3, tmp_path, monkeypatch):
    stpdask.compress(DATA, tmp_path / "a.stp.zarr", lossless=True)
    url, endpoint = upload(s3, tmp_path / "a.stp.zarr"), os.environ["AWS_ENDPOINT_URL"]
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{endpoint}/elsewhere")
    options = {"endpoint_url": endpoint}
    data = xarray.open_dataarray(url, engine="stpdask", chunks={}, storage_options=options)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(data)), DATA)


@pytest.mark.parametrize("name", ["o[1]", "o*", "[!x]1"])
def test_a_name_is_no_pattern(s3, name):
    for each in ("o1", name, name):
        stpdask.ingest(DATA, f"s3://bucket/{each}.zarr", overwrite=True)
    open_folder(f"s3://bucket/{name}.zarr").remove()
    assert not s3.find(f"bucket/{name}.zarr")
    assert_reads(opened("s3://bucket/o1.zarr"), DATA, windows=0)
