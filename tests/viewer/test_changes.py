"""What the page says, in Chromium, of a store that changes and of an original that is not the store's."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import expect

import stpdask
from tests.pictures import photograph
from tests.sweeps.sweeping import sweep
from tests.viewer.screens import HEIGHT, WIDTH, lines, screen, view

pytestmark = pytest.mark.slow
BELOW_NOTICES = np.s_[200:]


def test_an_overwritten_store_is_told_and_reloaded_in_every_window(page, browser):
    old = photograph(2 * HEIGHT, 2 * WIDTH)
    new = old[::-1]
    stpdask.compress(old, "s", lossless=True)
    with view("s") as viewer, browser.new_page(viewport=page.viewport_size) as other:
        for window in (page, other):
            window.goto(f"{viewer.page}#centre=240,300&zoom=1")
            np.testing.assert_array_equal(screen(window), old[:HEIGHT, :WIDTH])
        stpdask.compress(new, "s", lossless=True, overwrite=True)
        expect(page.get_by_role("alert")).to_contain_text("The store has been overwritten")
        with page.expect_navigation():
            page.get_by_role("button", name="Reload").click()
        np.testing.assert_array_equal(screen(page), new[:HEIGHT, :WIDTH])

        other.keyboard.press("0")  # it needs tiles that it has not had, and must not get the new store's
        expect(other.get_by_role("alert")).to_contain_text("reloaded in another window")
        shown = screen(other)[BELOW_NOTICES, WIDTH // 2 :]
        assert len(np.unique(shown)) == 3  # nothing but the background
        with other.expect_navigation():
            other.get_by_role("button", name="Reload").click()
        other.keyboard.press("1")
        np.testing.assert_array_equal(screen(other), new[240:720, 300:900])
        assert page.request.get(f"{viewer.ome_zarr}/0/c/0/0/0").status == 409


def test_a_deleted_store_is_told_and_can_be_reloaded_once_it_is_back(page):
    stpdask.compress(np.zeros((4, 5), "uint8"), "s")
    with view("s") as viewer:
        page.goto(viewer.page)
        screen(page)
        shutil.rmtree("s")
        expect(page.get_by_role("alert")).to_contain_text("moved or deleted")
        page.get_by_role("button", name="Reload").click()
        expect(page.locator("#fault")).to_contain_text("no such store")
        stpdask.decompose(np.eye(8), "s", block=2, rank=3)
        page.get_by_role("button", name="Reload").click()
        expect(page.locator("#figures")).to_contain_text("8 x 8 float64")


def test_a_reload_fits_the_contrast_to_the_new_store(page):
    plane = photograph(60, 80)[..., 0].astype("uint16")
    stpdask.compress(plane, "s")
    with view("s") as viewer:
        page.goto(viewer.page)
        before = screen(page)
        page.wait_for_url(lambda url: "auto=" in url)
        stpdask.compress(plane + 20_000, "s", overwrite=True)
        with page.expect_navigation():
            page.get_by_role("button", name="Reload").click()
        assert abs(screen(page) - before).max() <= 1


def test_a_changed_original_is_told(page):
    np.save("a.npy", photograph(60, 80))
    with view(stpdask.compress("a.npy", "s"), source="a.npy") as viewer:
        page.goto(viewer.page)
        screen(page)
        np.save("a.npy", photograph(60, 80)[::-1])
        expect(page.get_by_role("alert")).to_contain_text("The original has changed")


def test_another_file_of_the_same_shape_gets_a_warning_on_the_page(page):
    np.save("a.npy", photograph(60, 80))
    np.save(other := "<img src=x onerror=alert(1)>.npy", photograph(60, 80)[::-1])
    stpdask.decompose("a.npy", "s", block=2, rank=9)
    with pytest.warns(stpdask.StpdaskWarning, match="does not seem"), view("s", source=other) as viewer:
        page.goto(viewer.page)
        expect(page.get_by_role("alert")).to_contain_text(f"{other} does not seem to be the original of")
        page.get_by_role("button", name="Dismiss").click()
        expect(page.get_by_role("alert")).to_have_count(0)


def test_a_difference_that_the_sample_missed_is_told_by_the_error_map(page, monkeypatch):
    monkeypatch.setattr("stpdask.viewer.suspicion.PATCH", (4, 4, 1))
    source = photograph(HEIGHT, WIDTH)
    result = stpdask.compress(source, "s", max_abs_error=3)
    retouched = source.copy()
    retouched[300, 300] ^= 128
    with view(result, source=retouched) as viewer:
        page.goto(viewer.page)
        screen(page)
        expect(page.get_by_role("alert")).to_have_count(0)
        page.get_by_role("radio", name="Error").check()
        expect(page.get_by_role("alert")).to_contain_text("does not seem to be the original")


def test_the_original_of_a_cropped_input_of_a_sweep_is_cropped_alike(page):
    source = photograph(HEIGHT + 70, WIDTH + 50)
    np.save("a.npy", source)
    (row,) = sweep({"max_abs_error": 5}, {"path": "a.npy", "crop": f"30:{HEIGHT + 30},50:"}).runs
    with view(f"out/{row.store}", source="a.npy") as viewer:
        page.goto(f"{viewer.page}#mode=wipe&wipe=1")
        np.testing.assert_array_equal(screen(page)[40:, :-8], source[70 : HEIGHT + 30, 50:-8])
        page.get_by_role("radio", name="Error").check()
        screen(page)
        assert lines(page, "errors")["in this view"] == f"{row.max_abs_error:g}"
        expect(page.get_by_role("alert")).to_have_count(0)
