"""The page in headless Chromium."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import dpcmpi
from dpcmpi.geo.grid import Grid
from dpcmpi.geo.region import Region
from dpcmpi.report.models.levels import Figures
from dpcmpi.report.parts import Section, Viewer
from dpcmpi.results.atlas import field, new_atlas
from tests import column
from tests.tiny import BLUNDERS, MARKUP

CANVAS = "canvas => canvas.toDataURL()"
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True}
CLOSE = {"atol": 0.02, "rtol": 0}


@pytest.fixture(scope="module")
def tab(browse, page):
    return browse(page)


def figure(tab, stem):
    return tab.locator(f'[data-stem="{stem}"]')


def beside(tab, stem):
    return tab.locator(f'[data-stem="{stem}"] + .at-place')


def move_to(tab, element, across=0.5, down=0.5):
    """As a hand does: through all that lies between."""
    element.evaluate("element => element.scrollIntoView({block: 'center'})")
    box = element.bounding_box()
    tab.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"], steps=6)


def click_at(tab, viewer, lon, lat):
    """At a place in the shared run's region."""
    move_to(tab, viewer.locator(".map"), (lon + 74) / 20, (44 - lat) / 12)
    tab.mouse.down()
    tab.mouse.up()


def type_place(tab, text):
    tab.get_by_label("Place", exact=True).fill(text)
    tab.keyboard.press("Enter")


def numbers(viewer):
    """Those of the pinned place's read-out."""
    text = viewer.locator("output").inner_text().partition(": ")[2].replace("−", "-")
    return [float(each) for each in re.findall(r"-?\d+\.\d+", text)]


def saved(tab, where, kind):
    with tab.expect_download() as download:
        where.get_by_role("button", name=kind).click()
    return download.value.path()


def test_it_opens_on_the_months_with_most_rows(tab, tiny):
    counts = tiny.atlas["n_observations_by_time"]
    fullest = int(counts.groupby("time.month").sum().argmax("month"))
    assert figure(tab, "climatology").locator("input").input_value() == str(fullest)
    assert figure(tab, "anomaly").locator(".frame").inner_text().endswith(f"{counts.max():d} rows")
    assert "32°N to 44°N, 74°W to 54°W" in tab.locator("header").inner_text()


def test_a_pinned_place_stays_while_the_pointer_goes_to_the_slider(tab, tiny):
    viewer = figure(tab, "climatology")
    viewer.locator("input").fill("0")
    before = viewer.locator("canvas").evaluate(CANVAS)
    click_at(tab, viewer, -60.4, 41.6)
    move_to(tab, viewer.locator("input"), 7 / 11)
    tab.mouse.down()
    tab.mouse.up()
    assert viewer.locator(".frame").inner_text() == "August"
    assert viewer.locator("canvas").evaluate(CANVAS) != before
    assert viewer.locator("output").inner_text().startswith("41.5°N 60.5°W: ")
    there = tiny.atlas.sel(lon=-60.5, lat=41.5, month=8)
    for stem in ("climatology", "trend"):
        expected = [float(there[stem + end]) for end in ("", "_lower", "_upper")]
        np.testing.assert_allclose(numbers(figure(tab, stem)), expected, **CLOSE)
    move_to(tab, viewer.locator(".map"), 0.02, 0.04)
    assert viewer.locator(".pointed").inner_text() == "43.5°N 73.5°W: no value"
    outputs = tab.locator(".viewer output").all_inner_texts()
    assert len(outputs) == 9
    assert all(text.startswith("41.5°N 60.5°W: ") for text in outputs)


@pytest.mark.parametrize("text", ["35.5N 60.5W", "60.5°w, 35.5°n", "35.5 −60.5", "35.5, 299.5"])
def test_a_place_is_typed_and_then_moved_by_keys(tab, text):
    type_place(tab, text)
    figure(tab, "trend").locator(".map").press("ArrowUp")
    tab.keyboard.press("ArrowLeft")
    assert figure(tab, "anomaly").locator("output").inner_text().startswith("36.5°N 61.5°W")


@pytest.mark.parametrize(
    ("text", "message"),
    [("Boston", "Write a"), ("35N 60N", "Write a"), ("-60 35", "60°S 35°E is outside the maps")],
)
def test_a_wrong_place_gets_a_message_and_moves_nothing(tab, text, message):
    before = numbers(figure(tab, "trend"))
    type_place(tab, text)
    assert message in tab.get_by_role("alert").inner_text()
    assert numbers(figure(tab, "trend")) == before


def test_the_uncertainty_is_read_out_and_all_survives_a_reload(tab, tiny):
    viewer = figure(tab, "anomaly")
    type_place(tab, "42.5N 55.5W")
    viewer.locator("input").press("End")
    viewer.get_by_label("A year earlier").click()
    viewer.get_by_label("Next").click()
    viewer.locator("select").select_option("sd")
    tab.get_by_role("link", name="Misfit").click()
    tab.wait_for_url(re.compile("anomaly-view=sd"))
    tab.reload()
    tab.wait_for_selector("body[data-ready]")
    assert viewer.locator("input").get_attribute("aria-valuetext").startswith("January 1985, ")
    expected = tiny.atlas["anomaly_sd"].sel(lon=-55.5, lat=42.5, time="1985-01")
    np.testing.assert_allclose(numbers(viewer), expected, **CLOSE)
    assert viewer.locator(".name").text_content() == "Standard deviation (°C)"
    assert viewer.locator(".call").inner_text() == "run.plot.anomaly_sd(time='1985-01')"
    viewer.locator("select").select_option("mean")


def test_maps_and_series_are_saved_as_their_numbers(tab, tiny):
    type_place(tab, "38.5N 58.5W")
    figure(tab, "anomaly").locator("input").fill("14")
    table = pd.read_csv(saved(tab, figure(tab, "anomaly"), "CSV"), index_col=["lat", "lon"])
    expected = tiny.atlas["anomaly"][14].to_series().dropna()
    assert table.index.equals(expected.index)
    np.testing.assert_allclose(table["mean"], expected, **CLOSE)
    there = tiny.atlas.sel(lon=-58.5, lat=38.5)
    for stem, part in ("anomaly", "sd"), ("climatology", "upper"):
        series = pd.read_csv(saved(tab, beside(tab, stem), "CSV"))
        np.testing.assert_allclose(series[part], there[f"{stem}_{part}"], **CLOSE)
    series = pd.read_csv(saved(tab, figure(tab, "area_mean"), "CSV"), index_col="time")
    np.testing.assert_allclose(series["lower"], tiny.area_mean(anomaly=True)["lower"], atol=1e-3)
    assert series.index[0] == "1981-01"
    assert "'=1+1" in pd.read_csv(saved(tab, figure(tab, "offsets"), "CSV"))["platform"].tolist()


def test_every_figure_has_its_numbers_and_every_map_a_read_out(tab):
    assert tab.locator("figure").count() == tab.locator("figure [data-save=csv]").count()
    for stem in ("kernels", "extremes", "outliers"):
        assert figure(tab, stem).locator("output").inner_text().startswith("Nearest, at ")


def test_a_map_of_points_reads_out_the_row_under_the_pointer(tab, tiny):
    picture = figure(tab, "outliers")
    for number in BLUNDERS:
        row = tiny.rows.iloc[number]
        click_at(tab, picture, row["lon"], row["lat"])
        for part in ("output", ".pointed"):
            text = picture.locator(part).inner_text().replace("−", "-")
            value = re.search(rf"source casts.csv, row {number + 1}, value (\S+),", text)[1]
            assert float(value) == pytest.approx(row["value"], rel=1e-3)
    before = tab.get_by_label("Place", exact=True).input_value()
    picture.locator(".map").press("ArrowRight")
    after = tab.get_by_label("Place", exact=True).input_value()
    assert after.split()[0] == before.split()[0]
    assert float(after.split()[1][:-2]) == pytest.approx(-(row["lon"] + 0.4), abs=1e-3)


def test_the_pin_of_a_map_of_points_lies_on_the_drawn_point(tab, tiny):
    picture, row = figure(tab, "extremes"), tiny.rows.iloc[BLUNDERS[0]]
    click_at(tab, picture, row["lon"], row["lat"])
    pin, image = (picture.locator(part).bounding_box() for part in (".pin", "img"))
    pixels = imread(saved(tab, picture, "PNG"), "png")
    down = (pin["y"] + pin["height"] / 2 - image["y"]) / image["height"]
    across = (pin["x"] + pin["width"] / 2 - image["x"]) / image["width"]
    red, _, blue, _ = pixels[round(down * len(pixels)), round(across * pixels.shape[1])]
    assert blue > red + 0.2  # the colour of a low reading


def test_figures_are_saved_whole_for_print(tab):
    figure(tab, "climatology").locator("input").fill("2")
    drawing = ElementTree.parse(saved(tab, figure(tab, "climatology"), "SVG"))
    assert {"Climatology March", "Temperature (°C)", "70°W"} < set(drawing.getroot().itertext())
    pixels = imread(saved(tab, figure(tab, "climatology"), "PNG"), "png")
    assert pixels.shape[1] > 2000
    assert (np.ptp(pixels[..., :3], axis=-1) > 0.2).mean() > 0.3
    assert (
        ElementTree.parse(saved(tab, figure(tab, "offsets"), "SVG")).getroot().tag.endswith("svg")
    )


def test_the_python_beneath_each_figure_runs(tab, tiny):
    from matplotlib import pyplot

    calls = tab.locator(".call").all_inner_texts()
    assert len(calls) == 18
    for call in calls[:4]:  # those that the browser wrote
        assert eval(call, {"run": tiny})
        pyplot.close("all")


def test_names_stay_text_and_every_picture_loads(tab):
    assert tab.get_by_role("cell", name=MARKUP, exact=True).count() == 1
    widths = tab.locator("img").evaluate_all("images => images.map(image => image.naturalWidth)")
    assert len(widths) == 6
    assert min(widths) > 300


def test_an_empty_month_and_an_extreme_one_say_so_on_a_phone(browse, tiny, tmp_path):
    run = dpcmpi.open_run(tiny.path)
    run.atlas["anomaly"][6, 5, 15] = 40
    run.atlas["n_observations_by_time"][5] = 0
    rows = run.plot._monthly_rows(None)
    rows.counts[5], rows.boxes[5] = 0, False
    run.plot._monthly_rows = lambda _: rows
    tab = browse(run.report(tmp_path / "page.html"), **PHONE)
    viewer = figure(tab, "anomaly")
    viewer.locator("input").fill("5")
    assert viewer.locator(".frame").inner_text() == "June 1981, no rows"
    assert viewer.locator(".empty").is_visible()
    assert viewer.locator("output").inner_text().endswith("unsupported")
    assert viewer.locator(".rings").count() == 0
    viewer.get_by_label("Next").tap()
    assert not viewer.locator(".empty").is_visible()
    assert viewer.locator(".rings").count() == 1
    assert re.search(r"to 40\.0+, beyond the scale", viewer.locator(".key").inner_text())
    assert viewer.locator(".beyond").count() >= 1
    assert viewer.get_by_label("Next").bounding_box()["height"] >= 44
    assert figure(tab, "traces").locator("img").bounding_box()["width"] >= 640
    for size in ("100%", "200%"):
        tab.evaluate("size => document.documentElement.style.fontSize = size", size)
        assert tab.evaluate("document.documentElement.scrollWidth") == 360


def test_a_water_column_has_its_dropped_rows_and_the_pinned_places_profile(browse, tmp_path):
    options = {"spacing": 3, "resolution": 1, "chains": 1, "warmup": 2, "draws": 4}
    casts = column.casts(60)
    pd.concat([casts, casts[:1].assign(temperature=77)]).to_csv(tmp_path / "casts.csv", index=False)
    run = dpcmpi.fit(tmp_path / "casts.csv", tmp_path / "run", depths=column.DEPTHS, **options)
    tab = browse(run.report())
    fault = f"casts.csv {len(casts) + 2} {len(casts) + 1} impossible value"
    assert tab.get_by_role("row", name=fault).count() == 1
    dropped = pd.read_csv(saved(tab, figure(tab, "which-rows"), "CSV"))
    assert dropped["line"].tolist() == [len(casts) + 2]
    variance = pd.read_csv(saved(tab, figure(tab, "variance"), "CSV"), index_col="term")
    assert variance["share_of_variance"].sum() == pytest.approx(1)
    noise = run.posterior["posterior"]["noise_sd"]
    assert variance.loc["noise", "sd"] ** 2 == pytest.approx(float((noise**2).mean()))
    curves = pd.read_csv(saved(tab, figure(tab, "variogram"), "CSV"), index_col="curve")
    for name in ("mean_by_km", "anomaly_by_km"):
        np.testing.assert_allclose(
            curves.loc[name, "mean"] ** 2, run.summary["variogram"][name]["mean"]
        )
    type_place(tab, "32.5N 36.5W")
    profile = tab.locator(".at-place").last
    month = pd.Timestamp(f"{profile.locator('h3').inner_text().split()[0]} 2000").month
    expected = run.atlas["climatology"].sel(lon=-36.5, lat=32.5, month=month).to_series()
    table = pd.read_csv(saved(tab, profile, "CSV"), index_col="depth")
    assert table.index.tolist() == list(column.DEPTHS)
    np.testing.assert_allclose(table["mean"], expected, **CLOSE)


def test_a_survey_without_dates_is_shown_by_year_and_keeps_its_small_values(browse, tmp_path):
    rng = np.random.default_rng(0)
    tows = pd.DataFrame({"lon": rng.uniform(-40, -34, 300), "lat": rng.uniform(30, 34, 300)})
    tows["year"] = rng.choice([2001, 2002, 2004], 300)
    tows["density"] = rng.gamma(2, np.exp(1.2 * (tows["lon"] + 38))) * (rng.random(300) < 0.7)
    options = {"variable": "density", "spacing": 2, "resolution": 1, "draws": 4}
    run = dpcmpi.fit(tows, tmp_path / "run", **options)
    tab = browse(run.report(), **PHONE)
    assert "seasonal cycle" not in tab.locator("main").inner_text()
    assert "monthly" not in " ".join(tab.locator("h3").all_inner_texts())
    viewer = figure(tab, "anomaly")
    for stop, year in enumerate(range(2001, 2005)):
        viewer.locator("input").fill(str(stop))
        count = (tows["year"] == year).sum()
        assert viewer.locator(".frame").inner_text() == f"{year}, {count or 'no'} rows"
        assert viewer.locator(".empty").is_visible() == (year == 2003)
    table = pd.read_csv(saved(tab, viewer, "CSV"), index_col=["lat", "lon"])
    expected = run.atlas["anomaly_sd"].sel(time="2004-07").squeeze().to_series().dropna()
    assert expected.max() > 50 * expected.min()
    np.testing.assert_allclose(table["sd"], expected, rtol=0.13)
    series = pd.read_csv(saved(tab, figure(tab, "area_mean"), "CSV"))
    assert series["time"].tolist() == [2001, 2002, 2003, 2004]
    np.testing.assert_allclose(series["upper"], run.area_mean(anomaly=True)["upper"], rtol=1e-3)
    assert run.plot.anomaly(time="2003-07").get_title("left").endswith("2003, a year with no rows")


def page_of(atlas, tiny, folder):
    """With one slider, called Globe, of the atlas's `x`."""
    run = dpcmpi.open_run(tiny.path)
    run.plot = Figures(run)
    run.plot._atlas = atlas
    run.plot.sections = lambda: [Section("Globe", [Viewer("Globe", atlas, "x", "value", "x")])]
    return run.report(folder / "page.html")


def test_the_dates_of_a_short_series_fit_in_its_figure(browse, tiny, tmp_path):
    grid = Grid.over(Region(-40, -30, 30, 40), 2)
    atlas = new_atlas(grid, "days", time=pd.date_range("2003-01-01", periods=13, freq="30D").values)
    for name in ("x", "x_sd"):
        atlas[name] = field(("time", "lat", "lon"), np.ones((13, *grid.shape)), name, None)
    drawing = beside(browse(page_of(atlas, tiny, tmp_path)), "globe").locator(".drawing")
    frame = drawing.bounding_box()
    dates = [each.bounding_box() for each in drawing.locator("text", has_text="2003").all()]
    assert len(dates) >= 3
    assert max(box["x"] + box["width"] for box in dates) <= frame["x"] + frame["width"]


def test_the_globe_is_pinned_across_the_date_line(browse, tiny, tmp_path):
    grid = Grid.over(Region(-180, 180, -80, 80), 2)
    atlas = new_atlas(grid, "globe", month=np.arange(1, 13))
    lon = np.broadcast_to(grid.lon / 10, (12, *grid.shape))
    for name, values in ("x", lon), ("x_sd", 1 + 0 * lon):
        atlas[name] = field(("month", "lat", "lon"), values, name, None)
    tab = browse(page_of(atlas, tiny, tmp_path))
    type_place(tab, "11N 181E")
    assert figure(tab, "globe").locator("output").inner_text().startswith("11°N 179°W: −17.90 (")
