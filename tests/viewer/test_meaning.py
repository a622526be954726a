"""Channels, maps and packed numbers in Chromium."""

import base64
import io
import re
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import xarray
from PIL import Image
from playwright.sync_api import expect

import stpdask
from tests.pictures import noise, photograph
from tests.sweeps.sweeping import sweep
from tests.viewer.screens import HEIGHT, WIDTH, drag, limits, lines, screen, thumbnail, under_cursor, view

pytestmark = pytest.mark.slow
ZOOM = 5
ROWS, COLUMNS = HEIGHT // ZOOM, WIDTH // ZOOM
ORANGE, GREEN = (255, 126, 0), (0, 255, 51)


def pixels_on(page):
    return screen(page)[::ZOOM, ::ZOOM]


def share(values, low, high):
    return np.clip((values.astype(float) - low) / (high - low), 0, 1)[..., None]


def write_channels(path):
    """Two channels of very different brightness, which are not neighbours among the slices."""
    plane = photograph(ROWS, COLUMNS)[..., 0].astype("uint16")
    channels = [[np.roll(plane * gain, 9 * z + gain, 1) for z in range(3)] for gain in (200, 3)]
    colours = [int.from_bytes(bytes([*colour, 255]), "big", signed=True) for colour in (ORANGE, GREEN)]
    described = {"axes": "CZYX", "Channel": {"Name": ["DNA", "tubulin"], "Color": colours}}
    described |= {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5}
    tifffile.imwrite(path, np.array(channels), metadata=described, photometric="minisblack")
    return np.array(channels)


def write_map(path, scale=-0.01, eastwards=1):
    """Packed temperatures, south first, warmer to the north, with a level of another range."""
    latitude, longitude = np.arange(ROWS) / 2 - 10, 200 + eastwards * np.arange(COLUMNS) / 4
    kelvins = 280 + latitude[:, None] + noise((3, 2, ROWS, COLUMNS))
    kelvins[:, 0] -= 100
    time = ("time", [0, 59, 389.5], {"units": "days since 1999-01-01", "calendar": "360_day"})
    coordinates = {"time": time, "level": [200, 850], "lat": latitude, "lon": longitude}
    field = xarray.DataArray(kelvins, coordinates, ("time", "level", "lat", "lon"), "t", {"units": "K"})
    packing = {"dtype": "int16", "scale_factor": scale, "add_offset": 250, "_FillValue": -32768}
    field.to_netcdf(path, encoding={"t": packing})
    return xarray.load_dataarray(path, decode_times=False).values


def write_palette(path):
    table = np.zeros((3, 256), "uint16")
    table[:, :3] = 257 * np.array([[200, 0, 0], [0, 99, 0], [0, 99, 0]]).T
    tifffile.imwrite(path, (np.indices((ROWS, COLUMNS)).sum(0) % 3).astype("uint8"), colormap=table)


def write_photograph(path):
    Image.fromarray(photograph(ROWS, COLUMNS)).save(path)


def write_mirrored_map(path):
    write_map(path, eastwards=-1)


def write_premultiplied(path):
    colours = 64 * photograph(ROWS, COLUMNS).astype("uint16")
    rgba = np.dstack([colours, np.full((ROWS, COLUMNS), 2**14, "uint16")])
    tifffile.imwrite(path, rgba, photometric="rgb", extrasamples=["assocalpha"])


def test_channels_are_shown_together_each_with_a_switch_and_a_contrast(page, tmp_path):
    stack = write_channels(tmp_path / "a.ome.tif")
    with view(stpdask.compress(tmp_path / "a.ome.tif", tmp_path / "s")) as viewer:
        page.goto(viewer.page)
        bright, faint = limits(page, "DNA"), limits(page, "tubulin")
        assert faint[1] <= 3 * 255 < 20_000 < bright[1]
        orange, green = share(stack[0, 1], *bright) * ORANGE, share(stack[1, 1], *faint) * GREEN
        np.testing.assert_allclose(pixels_on(page), np.minimum(orange + green, 255), atol=1)
        found = under_cursor(page, 8 * ZOOM, 6 * ZOOM)
        values = {"DNA": str(stack[0, 1, 6, 8]), "tubulin": str(stack[1, 1, 6, 8])}
        assert found == {"y": "3 µm", "x": "2 µm", "row, column": "6, 8", **values}

        page.get_by_label("White of tubulin", exact=True).fill("300")
        page.get_by_role("slider", name="Z", exact=True).fill("2")
        assert limits(page, "DNA") == bright
        page.get_by_role("checkbox", name="DNA").uncheck()
        green = share(stack[1, 2], faint[0], 300) * GREEN
        np.testing.assert_allclose(pixels_on(page), green, atol=0.51)

        page.wait_for_url(lambda url: "channels=01" in url)
        page.reload()
        np.testing.assert_allclose(pixels_on(page), green, atol=0.51)
        page.get_by_role("checkbox", name="tubulin").uncheck()
        assert len(np.unique(screen(page).reshape(-1, 3), axis=0)) == 1


def test_a_map_has_north_up_dates_and_the_place_of_the_cursor(page, tmp_path):
    kelvins = write_map(tmp_path / "a.nc")
    with view(stpdask.compress(tmp_path / "a.nc", tmp_path / "s")) as viewer:
        page.goto(viewer.page)
        expected = 255 * share(kelvins[0, 1, ::-1], *limits(page))
        assert abs(pixels_on(page) - expected).max() < 0.6
        found = under_cursor(page, 6 * ZOOM, 0)
        assert (found["latitude"], found["longitude"]) == ("37.5° N", "158.5° W")
        assert found["row, column"] == f"{ROWS - 1}, 6"
        assert found["result"].endswith(f" = {kelvins[0, 1, -1, 6]:.7g} K")

        page.get_by_role("slider", name="time").fill("1")
        expect(page.locator("#sliders span").first).to_have_text("time [1] 1999-02-30 00:00 (360_day)")

        before = screen(page)
        drag(page, (300, 100), (300, 200))
        np.testing.assert_array_equal(screen(page)[100:], before[:-100])
        page.keyboard.press("ArrowDown")
        np.testing.assert_array_equal(screen(page)[:-20], before[20:])


@pytest.mark.parametrize("scale", [0.01, -0.01])
def test_errors_and_contrast_are_in_the_units_of_the_source(page, tmp_path, scale):
    kelvins = write_map(tmp_path / "a.nc", scale)
    result = stpdask.compress(tmp_path / "a.nc", tmp_path / "s", psnr=50)
    error = abs(result.to_xarray().values - kelvins)
    with view(result, source=tmp_path / "a.nc") as viewer:
        page.goto(viewer.page)
        assert limits(page) == pytest.approx(np.percentile(kelvins[0, 1], (0.1, 99.9)), abs=0.6)
        expect(page.locator("#scale")).to_have_text("Contrast, in K")
        page.get_by_role("radio", name="Error").check()
        assert limits(page) == pytest.approx((0, error[0, 1].max()), abs=1e-4)
        here, anywhere = (f"{largest:.6g} K" for largest in (error[0, 1].max(), error.max()))
        assert lines(page, "errors") == {"in this view": here, "in the whole store": anywhere}
        assert page.get_by_role("alert").count() == 0


def test_the_contrast_reaches_a_level_of_another_range(page, tmp_path):
    kelvins = write_map(tmp_path / "a.nc")
    level, time = (page.get_by_role("slider", name=name) for name in ("level", "time"))
    with view(stpdask.compress(tmp_path / "a.nc", tmp_path / "s")) as viewer:
        page.goto(viewer.page)
        warm = limits(page)
        time.fill("2")
        assert limits(page) == warm
        level.fill("0")
        assert limits(page) == pytest.approx(np.array(warm) - 100, abs=2)

        # Limits that were set by hand stay, but their sliders reach the new values.
        page.get_by_label("White", exact=True).fill("200")
        level.fill("1")
        assert limits(page)[1] == 200 and (screen(page) == 255).all()
        white = page.get_by_label("White, by slider")
        expect(white).to_have_value(re.compile(r"^2\d\d$"))
        white.fill("1000")
        assert limits(page)[1] == pytest.approx(kelvins[2, 1].max())


@pytest.mark.parametrize(
    ("write", "name", "middle"),
    [
        (write_channels, "a.ome.tif", "0,0"),
        (write_map, "a.nc", "1,1"),
        (write_mirrored_map, "a.nc", "1,1"),
        (write_palette, "a.tif", ""),
        (write_photograph, "a.png", ""),
    ],
)
def test_the_page_and_the_report_of_a_sweep_show_the_same_picture(page, write, name, middle):
    write(name)
    (row,) = sweep({"lossless": True}, name).runs
    data = re.search(r'class="crop" src="data:image/png;base64,([^"]+)', Path("out/report.html").read_text())
    reported = np.array(Image.open(io.BytesIO(base64.b64decode(data[1]))).convert("RGB"))
    with view(f"out/{row.store}") as viewer:
        page.goto(f"{viewer.page}#at={middle}")
        assert abs(pixels_on(page) - reported).max() <= 1


def test_east_is_to_the_right_in_a_map_whose_longitudes_fall(page):
    kelvins = write_map("a.nc", eastwards=-1)
    result = stpdask.decompose("a.nc", block=4, rank=1)
    with view(result, source="a.nc") as viewer:
        page.goto(f"{viewer.page}#mode=wipe&wipe=0.75")
        expected = 255 * share(kelvins[0, 1, ::-1, ::-1], *limits(page))
        assert abs(pixels_on(page) - expected)[10:, : COLUMNS * 2 // 3].max() < 0.6
        assert under_cursor(page, WIDTH - 1, 99)["longitude"] == "160° W"
        page.get_by_role("radio", name="Result").check()
        page.locator("canvas").click()
        before = screen(page)
        page.keyboard.press("ArrowRight")
        np.testing.assert_array_equal(screen(page)[:, : -WIDTH // 4], before[:, WIDTH // 4 :])


def test_a_turned_grid_says_where_north_is(page):
    transform = rasterio.Affine(0, 30, 500_000, 30, 0, 5_000_000)  # north is along a row, to the right
    with rasterio.open("a.tif", "w", "GTiff", 9, 8, 1, "EPSG:32629", transform, "uint8") as file:
        file.write(np.zeros((1, 8, 9), "uint8"))
    with view(stpdask.compress("a.tif", "s")) as viewer:
        page.goto(viewer.page)
        expect(page.get_by_role("alert")).to_contain_text("north is 90° to the right of up")


def test_premultiplied_colours_are_stretched_as_straight_ones_and_keep_their_hue(page):
    write_premultiplied("a.tif")
    straight = tifffile.imread("a.tif")[..., :3] * (65535 / 2**14)
    with view(result := stpdask.compress("a.tif", "s")) as viewer:
        page.goto(viewer.page)
        assert limits(page) == pytest.approx((0, np.percentile(straight, 99.9)), rel=0.01)
        expected = 255 * straight / limits(page)[1]
    small = thumbnail(result)
    assert abs(small[..., :3] - expected.clip(0, 255)).max() < 1 and (small[..., 3] == 64).all()


def test_the_contrast_follows_rain_on_a_dry_ground_and_a_constant_is_not_black(page):
    wet = abs(noise((ROWS, COLUMNS))) * (noise((ROWS, COLUMNS), 1) > 0.5)
    with view(stpdask.compress(np.stack([wet, 900 * wet, wet * 0 + 1e6]), "s", axes="TYX")) as viewer:
        page.goto(viewer.page)
        light = limits(page)
        page.get_by_role("slider", name="T", exact=True).fill("1")
        assert limits(page) == pytest.approx(900 * np.array(light), rel=1e-4)
        page.get_by_role("slider", name="T", exact=True).fill("2")
        assert (screen(page) == 255).all() and limits(page) == (0, 1e6)


@pytest.mark.parametrize(("brightest", "ground"), [(None, 255), (np.finfo(float).max, 127.5)])
def test_an_undeclared_fill_at_the_end_of_float64_is_told_from_the_ground(page, brightest, ground):
    heights = noise((ROWS, COLUMNS)).astype(float)
    expected = np.full((ROWS, COLUMNS, 1), ground)
    heights[:10], expected[:10] = np.finfo(float).min, 0
    if brightest:
        heights[-10:], expected[-10:] = brightest, 255
    with view(result := stpdask.compress(heights, "s")) as viewer:
        page.goto(viewer.page)
        assert abs(pixels_on(page) - expected).max() < 1
        page.get_by_label("White, by slider").fill("500")
        assert limits(page)[1] == pytest.approx(heights.min() / 2 + heights.max() / 2, rel=1e-4)
    assert abs(thumbnail(result)[..., :3] - expected).max() < 1


def test_the_cursor_gives_an_integer_that_no_float_holds(page):
    with view(stpdask.compress(np.full((ROWS, COLUMNS), 2**62 + 1), "s")) as viewer:
        page.goto(viewer.page)
        assert under_cursor(page, 9, 9)["result"] == str(2**62 + 1)


def test_many_channels_without_colours_are_put_together_on_request(page):
    with view(stpdask.compress(noise((12, ROWS, COLUMNS)), "s", axes="CYX")) as viewer:
        page.goto(viewer.page)
        assert (np.ptp(screen(page), axis=2) == 0).all()
        page.get_by_label("Channels together").check()
        assert np.ptp(screen(page), axis=2).any()
        expect(page.locator("#channels input:checked")).to_have_count(4)


def test_the_samples_of_a_microscope_and_of_a_climate_model(page, science_samples, tmp_path):
    with view(stpdask.compress(science_samples / "zeiss_tczyx.czi", tmp_path / "a")) as viewer:
        page.goto(viewer.page)
        assert (limits(page, "LED555"), limits(page, "LED470")) == ((0, 3921), (0, 16368))
        red, green, _ = screen(page).transpose(2, 0, 1)
        assert (red > green + 50).any() and (green > red + 50).any()
    with view(stpdask.compress(science_samples / "A1B_north_america.nc", tmp_path / "b")) as viewer:
        page.goto(viewer.page)
        assert screen(page)[20].mean() < screen(page)[-20].mean() - 100
        expect(page.locator("#sliders span")).to_have_text("time [0] 1860-06-01 (360_day)")
        found = under_cursor(page, 1, 20)
        assert (found["latitude"], found["longitude"]) == ("60° N", "135° W")
