"""`reconstruct` and `evaluate` on real stores."""

import json
import tracemalloc

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import stpdask
from tests.io.writers.models import box_means, noise, smooth


def picture(shape, dtype="uint8"):
    return (200 * smooth(shape) + noise(shape) % 8).astype(dtype)


def make(kind, source, store, **options):
    if kind == "decompose":
        return stpdask.decompose(source, store, block=(4, 6), rank=4, **options)
    return stpdask.compress(source, store, psnr=36, **options)


@pytest.mark.parametrize("kind", ["decompose", "compress"])
def test_evaluate_measures_what_reconstruct_writes(tmp_path, kind):
    image, store = picture((150, 203, 3)), tmp_path / "a.stp.zarr"
    result = make(kind, image, store)
    report = stpdask.reconstruct(store, tmp_path / "a.png")
    written = np.asarray(Image.open(tmp_path / "a.png"))
    assert (report.shape, report.written_bytes) == ([150, 203, 3], (tmp_path / "a.png").stat().st_size)
    np.testing.assert_array_equal(written, result.reconstruct())
    found = stpdask.evaluate(image, store)
    assert found.psnr == pytest.approx(peak_signal_noise_ratio(image, written))
    assert found.stored_bytes == sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
    assert found.compression_ratio == image.nbytes / found.stored_bytes
    for size, top in [(2, 0), (12, 4), (7, 3), (64, 0)]:
        small = result.reconstruct(region=f"{top}:,{top}:", downsample=size).compute()
        # Rounding aside, a compressed store leaves out its finest terms.
        limit = 1 if kind == "decompose" else 4
        assert np.abs(small - box_means(written[top:, top:], size)).max() <= limit


@pytest.mark.parametrize("kind", ["decompose", "compress"])
def test_holes_come_back_and_count_for_nothing(tmp_path, kind):
    image = picture((90, 70), "int16")
    image[20:50, 10:33] = -9999
    result = make(kind, image, tmp_path / "a.stp.zarr", nodata=-9999)
    stpdask.reconstruct(result, tmp_path / "a.tif")
    written, valid = tifffile.imread(tmp_path / "a.tif"), image != -9999
    np.testing.assert_array_equal(written != -9999, valid)
    expected = np.linalg.norm(written[valid] - image[valid]) / np.linalg.norm(image[valid])
    for source in (image, stpdask.read(image)):
        assert stpdask.evaluate(source, result).relative_error == pytest.approx(expected)
    assert stpdask.evaluate(image, result, nodata="none").relative_error < expected / 10


def test_the_source_is_read_as_it_was_for_the_store(tmp_path):
    cube = picture((24, 24, 24))
    with tifffile.TiffWriter(tmp_path / "two.tif") as file:
        file.write(noise((30, 30)))
        file.write(cube, photometric="minisblack")
    result = make("decompose", tmp_path / "two.tif", tmp_path / "a.stp.zarr", series=1)
    expected = peak_signal_noise_ratio(cube, result.reconstruct().compute())
    for source in (tmp_path / "two.tif", cube):
        assert stpdask.evaluate(source, tmp_path / "a.stp.zarr").psnr == pytest.approx(expected)
    with pytest.raises(
        stpdask.InputError, match=r"two.tif is 30 x 30 with axes YX, but .* holds 24 x 24 x 24"
    ):
        stpdask.evaluate(tmp_path / "two.tif", result, series=0)


def test_slices_in_another_order_are_matched_by_their_letters():
    array = noise((3, 3, 12, 12))
    result = stpdask.decompose(array, block=2, rank=2, axes="CZYX")
    report = stpdask.evaluate(array.swapaxes(0, 1), result, axes="ZCYX")
    assert report.relative_error == pytest.approx(stpdask.evaluate(array, result).relative_error)
    with pytest.raises(stpdask.InputError, match="axes ZCYX, but"):
        stpdask.evaluate(
            noise((2, 3, 12, 12)), stpdask.decompose(array[:2], rank=1, axes="CZYX"), axes="ZCYX"
        )


def test_a_frame_stack_is_staged_and_the_scratch_removed(tmp_path):
    stack = np.moveaxis(picture((300, 300, 150), "uint16"), 2, 0)
    tifffile.imwrite(tmp_path / "stack.tif", stack, compression="zlib", compressionargs={"level": 1})
    result = stpdask.decompose(stack, block=6, rank=3, axes="ZYX")
    options = {"scratch": tmp_path / "scratch", "workers": 1, "memory": "100MB"}
    assert stpdask.evaluate(tmp_path / "stack.tif", result, dry_run=True, **options).staged
    found = stpdask.evaluate(tmp_path / "stack.tif", result, **options)
    assert found.max_abs_error == np.abs(stack.astype(int) - result.reconstruct().compute()).max()
    assert not list((tmp_path / "scratch").iterdir())


def test_the_store_is_never_written_into(tmp_path):
    outer = tmp_path / "outer.zarr"
    stpdask.reconstruct(stpdask.decompose(np.eye(8), block=2, rank=1), outer)
    store = outer / "a.stp.zarr"
    stpdask.decompose(np.eye(8), store, block=2, rank=1)
    for out in (store, store / "a.tif", outer):
        with pytest.raises(stpdask.InputError, match="overlaps the input"):
            stpdask.reconstruct(store, out, overwrite=True)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    image = np.tile(picture((250, 250, 3)), (12, 12, 1))
    return image, make("decompose", image, tmp_path_factory.mktemp("large") / "a.stp.zarr")


@pytest.mark.parametrize(
    "name", ["a.tif", "a.ome.tif", "a.zarr", "a.nc", "a.npy", "a.png", "a.jpg", "small.png", None]
)
def test_memory_stays_inside_the_plan(large, tmp_path, name):
    image, result = large
    options = {"workers": 1, "memory": "75MB"} | ({"downsample": 3} if name == "small.png" else {})
    command, arguments = (
        (stpdask.reconstruct, (result, tmp_path / name)) if name else (stpdask.evaluate, large)
    )
    if name == "small.png":
        options["memory"] = "130MB"
    planned = command(*arguments, dry_run=True, **options).task_memory_bytes
    tracemalloc.start()
    try:
        command(*arguments, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < min(planned, image.nbytes)


def test_a_budget_too_small_is_refused(large, tmp_path):
    with pytest.raises(stpdask.InputError, match=r"as PNG needs .* use memory="):
        stpdask.reconstruct(large[1], tmp_path / "a.png", memory="21MB")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_worker_processes_write_the_same_pixels(tmp_path, cli):
    image, store = picture((700, 600, 3)), tmp_path / "a.stp.zarr"
    np.save(tmp_path / "a.npy", image)
    expected = make("decompose", image, store).reconstruct().compute()
    assert cli("reconstruct", store, tmp_path / "a.ome.tif", "--workers", 2).returncode == 0
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.ome.tif"), expected)
    report = json.loads(cli("evaluate", tmp_path / "a.npy", store, "--workers", 2, "--json").stdout)
    assert report["psnr"] == pytest.approx(peak_signal_noise_ratio(image, expected))


@pytest.mark.slow
def test_an_active_client_serves_stores_and_factors_in_memory(tmp_path):
    from distributed import Client

    image = picture((100, 90, 3))
    results = [make("decompose", image, store) for store in (None, tmp_path / "a.stp.zarr")]
    expected = results[1].reconstruct().compute()
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, local_directory=str(tmp_path), **loopback):
        for result in results:
            for name, read in (("a.npy", np.load), ("a.zarr", zarr.load)):
                stpdask.reconstruct(result, tmp_path / name, overwrite=True)
                np.testing.assert_allclose(read(tmp_path / name), expected, atol=1)
            psnr = stpdask.evaluate(image, result).psnr
            assert psnr == pytest.approx(peak_signal_noise_ratio(image, expected), abs=0.01)
            np.testing.assert_allclose(result.reconstruct()[5:50, 7].compute(), expected[5:50, 7], atol=1)
