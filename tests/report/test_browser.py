"""The page in headless Chromium."""

import shutil

import numpy as np
import pytest

from tests.tiny import MARKUP

NAMES = ("chromium", "chromium-browser", "google-chrome")
QUIET = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
CANVAS = "canvas => canvas.toDataURL()"


@pytest.fixture(scope="module")
def tab(page):
    """The open page. Its `noise` lists console messages, errors, dialogs and other requests."""
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    chromium = next(filter(None, map(shutil.which, NAMES)), None)
    if chromium is None:
        pytest.skip("there is no Chromium on the PATH")
    with api.sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=chromium, args=QUIET).new_page()
        tab.set_default_timeout(120_000)
        tab.noise, own = [], (page.as_uri(), "data:", "blob:")
        for event in ("console", "pageerror", "dialog"):
            tab.on(event, lambda what: tab.noise.append(str(what)))
        tab.on("request", lambda each: each.url.startswith(own) or tab.noise.append(each.url))
        tab.goto(page.as_uri())
        for viewer in tab.locator(".viewer").all():
            api.expect(viewer).to_have_attribute("data-ready", "true", timeout=120_000)
        yield tab


def point_at(viewer, lon, lat):
    """The read-out's text with the pointer at a place in the shared run's region."""
    chart = viewer.locator(".map")
    box = chart.bounding_box()
    chart.hover(
        position={"x": box["width"] * (lon + 74) / 20, "y": box["height"] * (44 - lat) / 12}
    )
    return viewer.locator("output").inner_text()


def numbers(text):
    words = text.replace("−", "-").rstrip(")").split()
    return [float(words[at]) for at in (2, -3, -1)]


def test_the_slider_repaints_and_the_pointer_reads_the_climatology(tab, tiny):
    viewer = tab.locator(".viewer").first
    january = viewer.locator("canvas").evaluate(CANVAS)
    viewer.locator("input").fill("7")
    assert viewer.locator(".frame").inner_text() == "August"
    assert viewer.locator("canvas").evaluate(CANVAS) != january
    text, there = point_at(viewer, -60.4, 35.6), tiny.atlas.sel(lon=-60.5, lat=35.5, month=8)
    assert text.startswith("35.5°N 60.5°W: ")
    assert "°C" in text
    expected = [float(there[f"climatology{end}"]) for end in ("", "_lower", "_upper")]
    np.testing.assert_allclose(numbers(text), expected, atol=0.011)
    assert point_at(viewer, -73.5, 43.5).endswith("no value")


def test_the_keyboard_steps_through_the_anomalies_at_the_place_pointed_at(tab, tiny):
    viewer = tab.locator(".viewer").nth(1)
    point_at(viewer, -55.5, 42.5)
    viewer.locator("input").press("End")
    assert viewer.locator(".frame").inner_text() == "December 1985"
    there = tiny.atlas.sel(lon=-55.5, lat=42.5).isel(time=-1)
    expected = float(there["anomaly"]) + 1.96 * float(there["anomaly_sd"]) * np.array([0, -1, 1])
    np.testing.assert_allclose(numbers(viewer.locator("output").inner_text()), expected, atol=0.04)
    viewer.locator("select").select_option("sd")
    assert viewer.locator(".name").inner_text() == "Standard deviation (°C)"


def test_names_stay_text_and_the_page_is_silent_and_offline(tab):
    assert tab.get_by_role("cell", name=MARKUP, exact=True).count() == 1
    widths = tab.locator("img").evaluate_all("images => images.map(image => image.naturalWidth)")
    assert len(widths) == 14
    assert min(widths) > 500
    assert tab.noise == []
