"""Reading and working the viewer's page."""

import base64
import io
import re

import numpy as np
from PIL import Image

import stpdask

HEIGHT, WIDTH, PANEL = 480, 600, 300
CHEQUER = {(0x2C, 0x30, 0x37), (0x37, 0x3C, 0x44)}


def view(store, **options):
    return stpdask.view(store, no_browser=True, **options)


def screen(page):
    page.wait_for_selector("main[aria-busy=false]")
    return np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))[:, :WIDTH].astype(int)


def thumbnail(result):
    data = re.search(r'base64,([^"]*)"', result._repr_html_())[1]
    return np.array(Image.open(io.BytesIO(base64.b64decode(data))))


def drag(page, start, stop):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*stop)
    page.mouse.up()


def limits(page, channel=None):
    """The black and the white of a contrast, once the picture is drawn."""
    page.wait_for_selector("main[aria-busy=false]")
    names = [f"{end} of {channel}" if channel else end for end in ("Black", "White")]
    return tuple(float(page.get_by_label(name, exact=True).input_value()) for name in names)


def lines(page, name):
    """A list of the panel, as a dict."""
    texts = page.locator(f"#{name} > *").all_text_contents()
    return dict(zip(texts[::2], texts[1::2], strict=True))


def under_cursor(page, x, y):
    page.wait_for_selector("main[aria-busy=false]")
    page.locator("#cursor").evaluate("list => list.replaceChildren()")
    page.mouse.move(x, y)
    page.wait_for_selector("#cursor dd", state="attached")
    return lines(page, "cursor")
