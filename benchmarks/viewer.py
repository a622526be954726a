"""`stpdask view` on the gigapixel in headless Chromium: the first view, pans, and the server's memory."""

import json
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import psutil
from playwright.sync_api import Browser, Page, sync_playwright

from benchmarks.data import fetch
from benchmarks.page import table
from benchmarks.timing import ROUNDS, command

WINDOW: Any = {"width": 1440, "height": 900}
ZOOMS = (16, 8, 4, 2, 1)
STORES = {"compress": ("--psnr", 38), "decompose": ("--block", "8x8", "--rank", 200)}
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_FINISHED = """action => new Promise(resolve => {
  const main = document.querySelector("main"), start = action.length ? performance.now() : 0;
  const check = () => main.ariaBusy === "false" && resolve((performance.now() - start) / 1000);
  const canvas = document.querySelector("canvas");
  for (const key of action) canvas.dispatchEvent(new KeyboardEvent("keydown", { key }));
  new MutationObserver(check).observe(main, { attributes: true });
  check();
})"""


def press(page: Page, *keys: str) -> float:
    """Seconds until every tile on screen is drawn. Without keys, since the page began to load."""
    seconds = float(page.evaluate(_FINISHED, list(keys)))
    assert page.get_by_role("alert").count() == 0, page.get_by_role("alert").inner_text()
    return seconds


def visit(browser: Browser, store: Path) -> dict[str, float]:
    """With a new server and a new page, so that no tile is cached."""
    start = time.perf_counter()
    arguments = [sys.executable, "-m", "stpdask", "view", str(store), "--json", "--no-browser"]
    with (
        subprocess.Popen(arguments, stdout=subprocess.PIPE) as server,
        browser.new_page(viewport=WINDOW) as page,
    ):
        try:
            assert server.stdout
            link = json.loads(server.stdout.readline())["page"]
            found = {"ready": time.perf_counter() - start}
            page.goto(link, wait_until="domcontentloaded")
            found["first"] = press(page)
            for zoom in ZOOMS:
                press(page, "0", "1", *"-" * (zoom.bit_length() - 1))
                # An arrow moves a quarter of the screen.
                found[f"1:{zoom}"] = max(press(page, key, key) for key in ("ArrowRight", "ArrowDown"))
            family = [server.pid, *(child.pid for child in psutil.Process(server.pid).children())]
            peaks = (Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0] for pid in family)
            return found | {"peak": 1024 * sum(map(int, peaks))}
        finally:
            server.terminate()


def measure(stores: dict[str, Path], rounds: int = ROUNDS) -> str:
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        sys.exit("this section needs Chromium on PATH")
    rows = []
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=OFFLINE) as browser,
    ):
        for name, store in stores.items():
            visits = [visit(browser, store) for _ in range(rounds)]
            times = (statistics.median(one[key] for one in visits) for key in visits[0] if key != "peak")
            peak = max(one["peak"] for one in visits)
            rows.append([f"`{name}`", *(f"{seconds:.2f} s" for seconds in times), f"{peak / 1e6:.0f} MB"])
    pans = [f"Pan at 1:{zoom}" for zoom in ZOOMS]
    return table(["Store", "Server ready", "First whole view", *pans, "Server's peak"], rows)


def run(folder: Path) -> str:
    for name, settings in STORES.items():
        command(name, fetch("gigapixel"), folder / name, *settings, "--memory", "1500MB")
    return measure({name: folder / name for name in STORES})
