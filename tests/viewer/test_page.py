"""The page in Chromium, judged by screenshots."""

import numpy as np
import pytest
import tifffile
from playwright.sync_api import expect

import stpdask
from tests.pictures import photograph
from tests.viewer.screens import (
    CHEQUER,
    HEIGHT,
    PANEL,
    WIDTH,
    drag,
    limits,
    lines,
    screen,
    under_cursor,
    view,
)

pytestmark = pytest.mark.slow


def test_open_zoom_pan_wipe_and_error(page, tmp_path):
    source, tiles = photograph(2 * HEIGHT, 2 * WIDTH), []
    result = stpdask.compress(source, tmp_path / "a.stp.zarr", psnr=30)
    copy = result.reconstruct().compute().astype(int)
    page.on("request", lambda request: "/tile/" in request.url and tiles.append(request.url))
    with view(result, source=source) as viewer:
        page.goto(viewer.page)
        np.testing.assert_array_equal(screen(page), result.reconstruct(downsample=2))
        assert all("/tile/sketch/1/" in url for url in tiles) and len(tiles) == len(set(tiles))
        expect(page.locator("#figures")).to_contain_text(f"{result.psnr:.2f} dB")

        page.get_by_role("button", name="1:1").click()
        np.testing.assert_array_equal(screen(page), copy[240:720, 300:900])
        drag(page, (400, 300), (150, 100))
        here = np.s_[440:920, 550:1150]
        np.testing.assert_array_equal(screen(page), copy[here])

        page.get_by_role("radio", name="Wipe").check()
        screen(page)
        drag(page, (300, 200), (200, 200))
        shown = screen(page)
        np.testing.assert_array_equal(shown[40:, :198], source[here][40:, :198])
        np.testing.assert_array_equal(shown[40:, 202:], copy[here][40:, 202:])

        page.get_by_role("radio", name="Error").check()
        error = abs(copy - source)[here].max(axis=2, keepdims=True)
        heat = np.clip(255 * (3 * error / error.max() - np.arange(3)), 0, 255)
        np.testing.assert_allclose(screen(page), heat, atol=0.51)

        page.get_by_role("radio", name="Result").check()
        page.mouse.move(0, 0)
        page.mouse.wheel(0, -900)
        expect(page.locator("#zoom")).to_have_text("8:1")
        np.testing.assert_array_equal(screen(page), copy[440:500, 550:625].repeat(8, 0).repeat(8, 1))
        page.mouse.move(87, 24)
        values = [", ".join(map(str, pixels[443, 560])) for pixels in (copy, source)]
        expect(page.locator("#cursor dd")).to_have_text(["443, 560", *values])
    page.get_by_role("button", name="Zoom out").click(click_count=5)
    expect(page.get_by_role("alert")).to_contain_text("does not answer")


def test_classes_have_the_colours_of_their_palette(page, tmp_path):
    table, codes = np.zeros((3, 256), "uint16"), np.indices((HEIGHT, WIDTH))[1] // 200
    table[:, :3] = 257 * np.array([[200, 0, 0], [0, 99, 0], [0, 99, 0]]).T
    tifffile.imwrite(tmp_path / "a.tif", codes.astype("uint8"), colormap=table)
    with view(stpdask.compress(tmp_path / "a.tif", tmp_path / "s")) as viewer:
        page.goto(viewer.page)
        np.testing.assert_array_equal(screen(page)[HEIGHT // 2, ::250], table.T[:3] // 257)


def test_sliders_contrast_holes_and_names(page, tmp_path):
    name = "<img src=x onerror=alert(1)>"
    plane = photograph(HEIGHT // 4, WIDTH // 4)[..., 0].astype("uint16")
    stack = np.array([[np.roll(plane, 30 * z, 1) * gain + 1 for gain in (200, 2)] for z in range(3)])
    stack[:, 1, :10, :10] = 0
    described = {"axes": "ZCYX", "Channel": {"Name": ["DAPI", name]}, "PhysicalSizeZ": 0.5}
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata=described)
    result = stpdask.decompose(tmp_path / "a.ome.tif", tmp_path / name, block=2, rank=20, nodata=0)
    copy = result.reconstruct().compute().repeat(4, 2).repeat(4, 3).astype(float)

    def check(z, c):
        shown = screen(page)
        low, high = limits(page)
        valid = copy[z, c] > 0
        expected = np.clip(255 * (copy[z, c] - low) / (high - low), 0, 255)
        assert abs(shown - expected[..., None])[valid].max() <= 0.51
        assert set(map(tuple, shown[~valid])) == (CHEQUER if c else set())
        return low, high

    with view(result) as viewer:
        page.goto(viewer.page)
        page.get_by_label("Channels together").uncheck()
        bright = check(1, 0)
        page.get_by_role("slider", name="Z", exact=True).fill("2")
        assert check(2, 0) == bright
        page.get_by_role("slider", name="C", exact=True).fill("1")
        assert 300 < check(2, 1)[1] < 600 < bright[1]
        page.get_by_label("White", exact=True).fill("100")
        assert check(2, 1)[1] == 100
        expect(page.locator("#sliders span")).to_have_text(["Z [2] 1 µm", f"C [1] {name}"])
        expect(page.locator("h1")).to_have_text(name)
        assert page.locator("img").count() == 0 and page.get_by_role("radio").count() == 0


@pytest.fixture(scope="module")
def spiked(tmp_path_factory):
    """A stack, and a store whose largest errors are in its corner."""
    folder = tmp_path_factory.mktemp("spiked")
    stack = np.stack([np.roll(photograph(2 * HEIGHT, 2 * WIDTH)[..., 0], 99 * z, 1) for z in range(3)])
    stack = stack.astype("int16")
    stack[1, 5, 5] = 2000
    return stack, stpdask.decompose(stack, folder / "a", axes="ZYX", block=4, rank=20)


def test_a_link_gives_the_same_view_after_a_reload_and_elsewhere(page, browser, spiked):
    with view(spiked[1], source=spiked[0]) as viewer:
        page.goto(viewer.page)
        first = screen(page)
        page.mouse.move(200, 100)
        page.mouse.wheel(0, -500)
        drag(page, (400, 300), (330, 270))
        page.get_by_role("slider", name="Z", exact=True).fill("2")
        page.get_by_role("radio", name="Wipe").check()
        screen(page)
        drag(page, (300, 200), (150, 200))
        page.get_by_label("White", exact=True).fill("1e2")
        wanted = screen(page)
        assert (wanted != first).mean() > 0.5
        page.wait_for_url(lambda url: ",100&" in url)

        page.reload()
        np.testing.assert_array_equal(screen(page), wanted)
        with browser.new_page(viewport=page.viewport_size) as elsewhere:
            elsewhere.goto(page.url)
            np.testing.assert_array_equal(screen(elsewhere), wanted)
            expect(elsewhere.get_by_role("radio", name="Wipe")).to_be_checked()
            expect(elsewhere.get_by_role("slider", name="Z", exact=True)).to_have_value("2")
        with browser.new_page(viewport=page.viewport_size, device_scale_factor=2) as finer:
            finer.goto(page.url)
            corners = [under_cursor(one, 9, 470)["row, column"].split(",") for one in (page, finer)]
            np.testing.assert_allclose(*np.array(corners, int), atol=1)

        page.goto(f"{viewer.page}#mode=<b>&at=x&centre=1e999,3&zoom=-1&set=c,1&channels=1&wipe=")
        expect(page.get_by_role("radio", name="Result")).to_be_checked()
        np.testing.assert_array_equal(screen(page), first)


def test_the_largest_error_is_that_of_what_is_shown(page, spiked):
    stack, result = spiked
    error = abs(result.reconstruct()[1].compute().astype(int) - stack[1])
    middle = error[240:720, 300:900].max()
    assert middle < error.max()
    with view(result, source=stack) as viewer:
        page.goto(viewer.page)
        page.get_by_role("button", name="1:1").click()
        page.get_by_role("radio", name="Error").check()
        assert limits(page) == (0, middle)
        assert lines(page, "errors") == {"in this view": str(middle), "in the whole store": "not recorded"}
        page.get_by_role("button", name="Fit").click()
        assert limits(page) == (0, error.max())
        assert lines(page, "errors")["in this view"] == str(error.max())


def test_factors_show_their_block_rank_and_cr(page, spiked):
    result = spiked[1]
    with view(result) as viewer:
        page.goto(viewer.page)
        screen(page)
        figures = lines(page, "figures")
    assert (figures["block"], figures["rank"], figures["Cr"]) == ("4 x 4", "20", f"{result.cr:.4g}")


def test_the_keys_work_after_a_click_on_any_control(page, spiked):
    zoom, slider = page.locator("#zoom"), page.get_by_role("slider", name="Z", exact=True)
    with view(spiked[1], source=spiked[0]) as viewer:
        page.goto(viewer.page)
        for control in (page.get_by_role("button", name="Auto"), page.get_by_label("Result"), slider):
            control.click()
            page.keyboard.press("+")
            expect(zoom).to_have_text("1:1")
            page.keyboard.press("0")
            expect(zoom).to_have_text("1:2")
        page.keyboard.press("ArrowRight")  # the slider's own key, which must not pan as well
        expect(slider).to_have_value("2")
        page.wait_for_url(lambda url: "at=2" in url and "centre" not in url)

        page.get_by_label("White", exact=True).fill("")
        page.keyboard.type("110")
        assert limits(page)[1] == 110 and zoom.inner_text() == "1:2"
        page.keyboard.press("Enter")
        page.keyboard.press("1")
        expect(zoom).to_have_text("1:1")


def test_the_panel_folds_away_in_a_narrow_window(page, spiked):
    fold, fit = page.get_by_role("button", name="Panel"), page.get_by_role("button", name="Fit")
    with view(spiked[1]) as viewer:
        page.goto(viewer.page)
        screen(page)
        expect(fold).to_be_hidden()
        page.set_viewport_size({"width": PANEL, "height": HEIGHT})
        expect(page.locator("#zoom")).to_have_text("1:4")
        assert page.locator("canvas").bounding_box()["width"] == PANEL
        expect(fit).to_be_hidden()
        fold.click()
        expect(fit).to_be_in_viewport()
        fold.click()
        expect(fit).to_be_hidden()
