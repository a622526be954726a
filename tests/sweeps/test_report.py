import base64
import io
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from stpdask.sweeps import report
from tests.browser import chromium
from tests.pictures import noise
from tests.sweeps.sweeping import sweep, table


def page():
    return Path("out/report.html").read_text()


def pictures(kind):
    found = re.findall(f'class="{kind}" src="data:image/\\w+;base64,([^"]+)', page())
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(data))).convert("RGB")) for data in found]


@pytest.mark.parametrize(
    "data", [noise((40, 50, 9)), noise((30, 30), 0, True), np.full((20, 20), np.nan), np.zeros((1, 40), bool)]
)
def test_any_data_gets_its_pictures(data):
    np.save("a.npy", data)
    assert sweep({"block": 1, "rank": 1}).ok == 1
    assert page().count("data:image/") == 6


@pytest.mark.parametrize("scale", [0.01, -0.01])
@pytest.mark.parametrize("step", [1, -1])
def test_a_map_has_north_up_warm_white_and_blue_holes(scale, step):
    latitude, longitude = np.arange(-30.0, 30)[::step], np.arange(80.0)
    warmth = np.broadcast_to(latitude[:, None], (5, 60, 80)).copy()
    warmth[:, latitude > 20, :16] = np.nan
    coordinates = {"level": ("level", [1, 2, 850, 4, 5], {"units": "hPa"}), "lat": latitude, "lon": longitude}
    field = xr.DataArray(warmth, coordinates, ("level", "lat", "lon"), "t")
    field.to_netcdf("t.nc", encoding={"t": {"dtype": "int16", "scale_factor": scale, "_FillValue": -32768}})
    sweep({"psnr": 50}, "t.nc")
    assert "slice 2 of 5: level 2 (850 hPa)" in page()
    shown = pictures("overview") + pictures("crop")
    assert len(shown) == 4
    for picture in shown:
        assert picture[0, -1, 0] > 240 and picture[-1, -1, 0] < 15
        red, _, blue = picture[2, 2].astype(int)
        assert blue > red + 40 > 140


def test_the_page_keeps_to_its_size_and_says_what_it_left_out(monkeypatch):
    np.save("a.npy", (127 + 30 * noise((256, 256, 3))).astype("uint8"))
    found = []
    for limit in (2_900_000, 1_700_000, 400_000, 12_000):
        monkeypatch.setattr(report, "MAX_BYTES", limit)
        Path("out/report.html").unlink(missing_ok=True)
        sweep({"block": 1, "rank": [10, 20, 40, 80]}, metrics="model_error")
        assert len(page().encode()) <= limit
        found.append((len(pictures("error")), "crops are JPEG" in page(), "in the table only" in page()))
    assert found[:2] == [(4, False, False), (4, True, False)] and found[2][1:] == (True, True)
    assert "results.csv has them all" in page()


def test_the_page_leads_with_the_summary_and_counts_every_run():
    rows = sweep({"block": 4, "rank": [2, 99, 3]}, options={"fail_fast": True}, share=False).runs
    assert "3 runs: 1 done, 1 failed, 1 pending" in page()
    assert (
        page().index('id="summary"') < page().index('id="runs"') < page().index("<dt>SSIM</dt><dd>The mean")
    )
    assert rows[0].store in page() and all(row.id in page() for row in rows)


@pytest.mark.slow
def test_the_report_in_a_browser(folder):
    shutil.copy("a.npy", "=1+1.npy")
    inputs = ["=1+1.npy", {"path": "a.npy", "name": "<b>x</b>.tif"}, "<img src=x onerror=alert(1)>.tif"]
    sweep({"block": 4, "rank": [30, 2, 9]}, inputs)
    assert [row["input"] for row in table()[::3]] == ["'=1+1.npy", "<b>x</b>.tif", inputs[2]]
    with chromium() as browser:
        page, events = browser.new_page(offline=True), []
        for event in ("request", "pageerror", "console", "dialog"):
            page.on(event, lambda happened: events.append(getattr(happened, "url", happened)))
        page.goto(url := (folder / "out" / "report.html").as_uri())
        assert page.locator("h2.input").all_inner_texts() == ["=1+1.npy", "<b>x</b>.tif"]
        assert page.locator("b, td img").count() == 0
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * (
            1 + 2 * (1 + 2 + 3 * 3)
        )

        def sizes():
            page.get_by_role("button", name="size").click()
            return page.evaluate(
                "[...document.querySelectorAll('#runs tbody tr')].map(row => row.cells[9].dataset.value)"
            )

        ascending, descending = sizes(), sizes()
        assert (
            ascending == [*sorted(ascending[:6], key=int), "", "", ""] and descending[:6] == ascending[5::-1]
        )
        assert [event for event in events if not str(event).startswith("data:")] == [url]
