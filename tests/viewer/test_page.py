"""The page in Chromium, judged by screenshots."""

import io
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import stpdask
from tests.pictures import photograph
from tests.system import need

pytestmark = pytest.mark.slow
HEIGHT, WIDTH, PANEL = 480, 600, 300
CHEQUER = {(0x2C, 0x30, 0x37), (0x37, 0x3C, 0x44)}
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    need(path, "Chromium on PATH")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=OFFLINE) as opened,
    ):
        expect.set_options(timeout=60_000)
        yield opened


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(viewport={"width": WIDTH + PANEL, "height": HEIGHT}), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.dismiss()))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request))
    yield page
    page.close()
    assert not faults


def screen(page):
    page.wait_for_selector("main[aria-busy=false]")
    return np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))[:, :WIDTH].astype(int)


def drag(page, start, stop):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*stop)
    page.mouse.up()


def test_open_zoom_pan_wipe_and_error(page, tmp_path):
    source, tiles = photograph(2 * HEIGHT, 2 * WIDTH), []
    result = stpdask.compress(source, tmp_path / "a.stp.zarr", psnr=30)
    copy = result.reconstruct().compute().astype(int)
    page.on("request", lambda request: "/tile/" in request.url and tiles.append(request.url))
    with stpdask.view(result, source=source, no_browser=True) as viewer:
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
    with stpdask.view(stpdask.compress(tmp_path / "a.tif", tmp_path / "s"), no_browser=True) as viewer:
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
        low, high = (float(page.get_by_label(end, exact=True).input_value()) for end in ("Black", "White"))
        valid = copy[z, c] > 0
        expected = np.clip(255 * (copy[z, c] - low) / (high - low), 0, 255)
        assert abs(shown - expected[..., None])[valid].max() <= 0.51
        assert set(map(tuple, shown[~valid])) == (CHEQUER if c else set())
        return low, high

    with stpdask.view(result, no_browser=True) as viewer:
        page.goto(viewer.page)
        bright = check(1, 0)
        page.get_by_role("slider", name="Z", exact=True).fill("2")
        assert check(2, 0) == bright
        page.get_by_role("slider", name="C", exact=True).fill("1")
        assert 300 < check(2, 1)[1] < 600 < bright[1]
        page.get_by_label("White", exact=True).fill("100")
        assert check(2, 1)[1] == 100
        expect(page.locator("#sliders span")).to_have_text(["Z [2] 1 micrometer", f"C [1] {name}"])
        expect(page.locator("h1")).to_have_text(name)
        assert page.locator("img").count() == 0 and page.get_by_role("radio").count() == 0
