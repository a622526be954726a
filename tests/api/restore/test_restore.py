import json
import warnings

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image

import stpdask
from stpdask import InputError, StpdaskWarning, restore
from stpdask.kernels.samples.holes import fill_holes
from tests.pictures import noise, photograph


@pytest.fixture
def restored(tmp_path):
    def run(source, **options):
        report = restore(source, tmp_path / "out.npy", overwrite=True, **options)
        return np.load(tmp_path / "out.npy"), report

    return run


@pytest.fixture
def small_tiles(monkeypatch):
    return lambda: monkeypatch.setattr("stpdask.plan.restore.SIDES", (48,))


def face():
    return photograph()[40:168, 160:288]


def chance(shape, share, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def rms(a, b, where=...):
    return np.sqrt(np.mean(np.abs(a[where].astype(complex) - b[where]) ** 2))


def waves(rows=40, columns=50):
    y, x = np.mgrid[:rows, :columns]
    return 2 + np.sin(y / 7) * np.cos(x / 9)


@pytest.mark.parametrize(
    "holes",
    [chance((128, 128, 3), 0.8), chance((128, 128, 1), 0.5), (np.arange(128) % 16 < 3)[:, None, None]],
    ids=["samples", "pixels", "stripes"],
)
def test_holes_are_filled_better_than_by_interpolation_and_the_error_is_known(restored, holes):
    a = face()
    holes = np.broadcast_to(holes, a.shape)
    out, report = restored(np.where(holes, 0, a).astype(a.dtype), mask=holes)
    assert_array_equal(out[~holes], a[~holes])
    assert rms(a, out) < 0.9 * rms(a, fill_holes(a, holes.view(np.uint8), 0, float))
    assert (report.filled, report.unfilled, report.replaced, report.warnings) == (holes.sum(), 0, 0, [])
    assert report.held_out_rmse == pytest.approx(rms(a, out, holes), rel=0.3)
    assert report.held_out_psnr == pytest.approx(20 * np.log10(255 / report.held_out_rmse))


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::stpdask.StpdaskWarning")
@given(
    st.tuples(st.integers(1, 12), st.integers(1, 12), st.integers(1, 3)),
    st.sampled_from(["bool", "uint8", "int16", "uint64", "float16", "float32", "float64", "complex64"]),
    st.sampled_from([0.1, 0.6]),
    st.sampled_from([{}, {}, {"outliers": True}, {"noise": "auto"}, {"noise": 0.5}]),
)
def test_any_shape_and_dtype_stays_in_range_and_keeps_what_is_known(
    tmp_path_factory, shape, dtype, share, options
):
    a = np.abs(noise(shape) * 20).astype(dtype) + np.array(2**60 * (dtype == "uint64"), dtype)
    holes, path = chance(shape, share), tmp_path_factory.mktemp("any") / "out.npy"
    holes[0, 0] = False
    assert restore(a, path, mask=holes, **options).filled == holes.sum()
    out = np.load(path)
    assert out.dtype == a.dtype
    for k in range(shape[2]):
        known = a[..., k][~holes[..., k]].real
        assert known.min() <= out[..., k].real.min() and out[..., k].real.max() <= known.max()
    if not options:
        assert_array_equal(out[~holes], a[~holes])


def test_each_slice_is_filled_on_its_own_scale(restored):
    scales = np.array([1e-200, 1, 1e200])
    a = waves()[..., None] * scales + [0, 1e9, 0]
    out, report = restored(np.where(chance(a.shape, 0.4), np.nan, a))
    assert np.abs((out - a) / scales).max() < 0.1
    assert 0 < report.held_out_rmse < 1e199


@pytest.mark.filterwarnings("ignore::stpdask.StpdaskWarning")
def test_one_huge_known_sample_spoils_only_the_holes_beside_it(restored):
    a, holes = waves(80, 80), chance((80, 80), 0.5)
    a[5, 5], holes[5, 5] = 1e20, False
    assert np.abs(restored(a, mask=holes)[0] - a)[40:, 40:].max() < 0.1


def test_complex_samples(restored):
    a = np.exp(1j * waves())
    assert rms(restored(np.where(chance(a.shape, 0.3), np.nan, a))[0], a) < 0.01


def test_tiles_leave_no_seams_whatever_the_workers(restored, small_tiles, tmp_path):
    a, holes = face(), chance((128, 128), 0.5)
    whole, _ = restored(a, mask=holes)
    small_tiles()
    assert restore(a, tmp_path / "none.npy", mask=holes, dry_run=True).tasks == 9
    tiled, report = restored(a, mask=holes, workers=2)
    assert report.filled == 3 * holes.sum()
    assert abs(20 * np.log10(rms(a, tiled) / rms(a, whole))) < 0.2
    seams = np.s_[:, [47, 48, 95, 96]]
    assert rms(a, tiled, seams) < 1.05 * rms(a, whole, seams)
    assert_array_equal(restored(a, mask=holes, workers=1, memory="600MB")[0], tiled)


def test_tiles_with_nothing_to_restore_are_only_copied(restored, small_tiles, monkeypatch):
    from stpdask.passes import restore as module

    corners, real = [], module.restore_tile
    monkeypatch.setattr(module, "restore_tile", lambda *a: corners.append(a[-1]) or real(*a))
    small_tiles()
    a = waves(150, 150)
    a[100, 100] = np.inf
    assert restored(a)[1].filled == 1
    assert corners == [(64, 64), (0, 0)]  # the tile with its halo, and its trial


def test_a_large_hole_stays_whole_across_tiles_and_is_reported(restored, small_tiles):
    small_tiles()
    a = np.stack([waves(130, 130)] * 2, axis=2)
    large = np.zeros(a.shape, bool)
    large[40:73, 30:100, 0] = large[..., 1] = True
    a[large] = a[90:122, 20:52] = np.nan
    with pytest.warns(StpdaskWarning, match=f"{large.sum():,} samples .* stay missing"):
        out, report = restored(a)
    assert_array_equal(np.isnan(out), large)
    assert (report.filled, report.unfilled, len(report.warnings)) == (32 * 32, large.sum(), 1)


@pytest.mark.filterwarnings("ignore::stpdask.StpdaskWarning")
@pytest.mark.parametrize(("dtype", "nodata", "marker"), [("f4", None, np.nan), ("u1", 7, 7)])
def test_a_large_hole_of_the_mask_is_marked_in_the_output(restored, dtype, nodata, marker):
    a, holes = np.full((60, 60), 9, dtype), np.zeros((60, 60), bool)
    holes[10:50, 10:50] = True
    assert_array_equal(restored(a, mask=holes, nodata=nodata)[0], np.where(holes, marker, a))


def test_a_large_hole_in_integers_without_nodata_becomes_a_mask(tmp_path):
    import rasterio

    a, large = face(), np.zeros((128, 128), bool)
    large[10:50, 60:110] = True
    with pytest.warns(StpdaskWarning, match="stay missing"):
        restore(a, tmp_path / "out.tif", mask=large | chance(large.shape, 0.001))
    with warnings.catch_warnings(action="ignore"), rasterio.open(tmp_path / "out.tif") as file:
        assert_array_equal(file.dataset_mask() == 0, large)


def test_an_undeclared_fill_value_is_named_and_left(restored, small_tiles):
    small_tiles()
    a = np.where(chance((120, 60), 0.1), -9999, waves(120, 60))
    with pytest.warns(StpdaskWarning, match="-9999 looks like"):
        assert_array_equal(restored(a)[0], a)
    assert restored(a, nodata=-9999)[0].min() > 0


def test_jpeg_is_said_to_change_known_samples(tmp_path):
    with pytest.warns(StpdaskWarning, match="JPEG changes"):
        restore(face()[:16, :16], tmp_path / "out.jpg", mask=np.eye(16))


@pytest.mark.slow
def test_the_command_on_worker_processes_gives_what_threads_do(cli, restored, tmp_path):
    a, holes = photograph(80, 600), chance((80, 600), 0.3)
    Image.fromarray(a).save(tmp_path / "a.png")
    Image.fromarray(holes).save(tmp_path / "mask.png")
    done = cli(
        "restore", "a.png", "new/a.ome.zarr", "--mask", "mask.png", "--workers", 2, "--json", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["filled"] == 3 * holes.sum()
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["a.ome.zarr"]
    written = stpdask.read(tmp_path / "new" / "a.ome.zarr").data.compute().transpose(1, 2, 0)
    assert np.abs(written.astype(int) - restored(a, mask=holes)[0]).max() <= 1


def test_metadata_are_kept_and_no_estimate_lands_on_nodata(tmp_path):
    a = np.round(4 * waves() - 8).astype("int16")
    tags = [(33550, 12, 3, (30.0, 30.0, 0.0)), (33922, 12, 6, (0, 0, 0, 5e5, 4e6, 0)), (42113, 2, 0, "0")]
    tifffile.imwrite(tmp_path / "in.tif", a, extratags=tags)
    assert restore(tmp_path / "in.tif", tmp_path / "out.tif").filled == (a == 0).sum() > 0
    before, after = stpdask.read(tmp_path / "in.tif"), stpdask.read(tmp_path / "out.tif")
    assert after.metadata["geo"] == before.metadata["geo"] and after.metadata["nodata"] == 0
    assert (after.data != 0).all()


def test_outliers_are_replaced_and_the_rest_is_left_alone(restored):
    a, hit = face(), chance((128, 128, 3), 0.1)
    damaged = np.where(hit, np.random.default_rng(1).integers(256, size=a.shape, dtype="uint8"), a)
    out, report = restored(damaged, outliers=True)
    assert rms(a, out) < 3 < 25 < rms(a, damaged)
    assert (out != damaged)[~hit].mean() < 0.005
    assert report.replaced == pytest.approx((out != damaged).sum(), rel=0.01)


def test_a_hot_pixel_goes_and_real_spots_stay(restored):
    y, x = np.mgrid[:96, :96]
    spots = 400 * np.exp(-((y % 24 - 12) ** 2 + (x % 24 - 12) ** 2) / 4.5)
    a = np.random.default_rng(0).poisson(100 + spots).astype("uint16")
    a[3, 50] = 60000
    out, report = restored(a, outliers=True)
    assert report.held_out > 20 and 5 < report.held_out_rmse < 20  # the photons' noise is 10
    assert np.argwhere(out != a).tolist() == [[3, 50]]
    assert abs(int(out[3, 50]) - 100) < 20


def test_noise_is_measured_and_removed_slice_by_slice(restored):
    a, sigmas = face().astype("f4"), np.array([10, 20, 30])
    noisy = a + noise(a.shape) * sigmas
    out, report = restored(noisy, noise="auto")
    assert report.noise == pytest.approx(sigmas.tolist(), abs=1.5)
    assert rms(a, out) < 0.4 * rms(a, noisy)
    noisy = a + 15 * noise(a.shape)
    noisy[chance(a.shape, 0.05, 1)], noisy[chance(a.shape, 0.2, 2)] = 1e30, np.nan
    assert rms(a, restored(noisy, noise=15, outliers=True)[0]) < 9


def test_denoising_keeps_a_flash_in_one_frame_of_many(restored):
    a = noise((48, 48, 40))
    a[20:24, 20:24, 7] += 8
    assert restored(a, noise=1)[0][20:24, 20:24, 7].mean() > 5


def test_alpha_is_left_as_it_is(restored, tmp_path):
    a = np.dstack([face(), (255 * chance((128, 128), 0.98)).astype("uint8")])[:48, :48]
    Image.fromarray(a).save(tmp_path / "a.png")
    out, _ = restored(tmp_path / "a.png", noise=20, outliers=True)
    assert_array_equal(out[..., 3], a[..., 3])
    assert (out[..., :3] != a[..., :3]).any()


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int16"])
@pytest.mark.parametrize("photometric", ["miniswhite", "minisblack"])
def test_a_mask_counts_by_its_stored_numbers_however_it_is_shown(restored, tmp_path, dtype, photometric):
    tifffile.imwrite(tmp_path / "mask.tif", np.eye(12, dtype=dtype), photometric=photometric)
    assert restored(waves(12, 12), mask=tmp_path / "mask.tif")[1].filled == 12


def test_a_mask_of_the_sources_shape_is_read_with_its_axes(restored, tmp_path):
    a, holes = np.stack([waves()] * 5), chance((5, 40, 50), 0.1)
    np.save(tmp_path / "mask.npy", holes)
    out, _ = restored(np.where(holes, 99, a), mask=tmp_path / "mask.npy", axes="ZYX")
    assert np.abs(out - a).max() < 0.05
    assert_array_equal(restored(np.ma.array(a, mask=holes), axes="ZYX")[0], out)


@pytest.mark.parametrize(
    ("options", "words"), [({}, "has no holes"), ({"noise": "auto"}, "no noise could be")]
)
def test_a_run_that_changes_nothing_says_so(restored, options, words):
    with pytest.warns(StpdaskWarning, match=words):
        assert (restored(np.full((20, 20), 5), **options)[0] == 5).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mask": np.zeros((50, 40))}, "it must be 40 x 50"),
        ({"mask": "absent.png"}, "absent.png"),
        ({"noise": -1}, "standard deviation"),
        ({"noise": "lots"}, "'auto'"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(restored, tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        restored(waves(), **options)
    assert not list(tmp_path.iterdir())


def test_the_mask_is_never_overwritten(restored, tmp_path):
    np.save(tmp_path / "out.npy", np.eye(40, 50))
    with pytest.raises(InputError, match="overlaps the input"):
        restored(waves(), mask=tmp_path / "out.npy")


def test_denoising_a_few_photons_keeps_their_mean_or_warns(restored):
    counts = np.random.default_rng(0).poisson(0.2, (100, 100)).astype("uint16")
    with pytest.warns(StpdaskWarning, match=r"moved the mean of slice 0 .* from 0\.\d+ to .* floats"):
        restored(counts, noise="auto")
    for bright in (counts.astype("float32"), counts + np.random.default_rng(1).poisson(40, counts.shape)):
        out, report = restored(bright, noise="auto")
        assert out.mean() == pytest.approx(bright.mean(), rel=0.02) and not report.warnings


def test_a_stopped_run_goes_on_from_its_finished_tiles(tmp_path, small_tiles, monkeypatch):
    from stpdask.passes import restore as passes

    small_tiles()
    np.save(source := tmp_path / "a.npy", face())
    np.save(mask := tmp_path / "mask.npy", chance((128, 128), 0.3))
    tiles, real = [], passes._Job.restore

    def run(name, stop_at=None):
        def counted(job, tile):
            if len(tiles) == stop_at:
                raise KeyboardInterrupt
            tiles.append(tile)
            return real(job, tile)

        tiles.clear()
        monkeypatch.setattr(passes._Job, "restore", counted)
        return restore(source, tmp_path / name, mask=mask, workers=1, overwrite=True)

    whole = run("whole.npy")
    assert len(tiles) == 9
    with pytest.raises(KeyboardInterrupt):
        run("out.npy", stop_at=6)
    assert not (tmp_path / "out.npy").exists()
    resumed = run("out.npy")
    assert len(tiles) == 3 and (resumed.filled, resumed.held_out_rmse) == (whole.filled, whole.held_out_rmse)
    assert_array_equal(np.load(tmp_path / "out.npy"), np.load(tmp_path / "whole.npy"))
    with pytest.raises(KeyboardInterrupt):
        run("out.npy", stop_at=6)
    np.save(mask, chance((128, 128), 0.3, seed=1))
    run("out.npy")
    assert len(tiles) == 9 and not list(tmp_path.glob(".*"))
