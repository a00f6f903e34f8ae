"""The page in a real browser, opened as a file with the network off."""

import io
import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from feedergym.envs.scenarios import load_scenario
from feedergym.experiments.benchmark import schedule
from feedergym.experiments.episodes.find_controller import find_controller
from feedergym.experiments.replay.packing import Grid, packed

QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
)
SOLAR = 255, 210, 31


@pytest.fixture(scope="module")  # No longer: Playwright keeps an event loop running, which Dask's tests mind.
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not (path and find_spec("playwright")):
        reason = 'needs Chromium on PATH, and the test extra: pip install -e ".[test]"'
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[*QUIET.split(), "--disable-sync"])


@pytest.fixture
def replay(browser, project, feedergym):
    """Records controllers and opens their replay. Any error, dialog or request fails the test."""
    page, trouble = browser.new_page(viewport={"width": 1200, "height": 900}, offline=True), []
    for event in "pageerror", "console", "dialog":
        page.on(event, lambda happening: trouble.append(happening))
    page.on("request", lambda request: request.url.endswith("replay.html") or trouble.append(request.url))

    def open_page(scenario, *controllers, **changes):
        plan = schedule.Schedule([find_controller(name) for name in controllers], [0], "test")
        plan.add(load_scenario(scenario, **changes))
        schedule.run_benchmark(project / "out", plan, processes=0)
        feedergym("replay out")
        page.goto((project / "out/replay.html").as_uri())
        page.locator("#loading").wait_for(state="detached")
        return page

    yield open_page
    page.close()
    assert trouble == []


def recorded(controller):
    [record] = (cell for cell in schedule.read_cells(Path("out")) if cell.key[1] == controller)
    return record.trajectory()


def pixels(page, pane=0):
    canvas = page.locator(".map canvas").nth(pane)
    return np.array(Image.open(io.BytesIO(canvas.screenshot())).convert("RGB")).astype(int)


def red(image):
    image = image[50:]  # Below the line of figures.
    return ((image[..., 0] > 100) & (image[..., 1] < 60) & (image[..., 2] < 40)).sum()


def click_last_inverter(page):
    down, across = np.nonzero((pixels(page) == SOLAR).all(axis=2))
    position = {"x": int(across.max()) - 4, "y": int(down[across.argmax()]) - 2}
    page.locator(".map canvas").first.click(position=position)


def readings(page, title, pane=0):
    chart = page.locator(".pane").nth(pane).locator(".chart", has=page.get_by_text(title, exact=True))
    return chart.locator("output").all_inner_texts()


def belief(page, label, pane=0):
    return page.locator(".pane").nth(pane).locator("tr", has_text=label).locator("td").all_inner_texts()


def test_two_controllers_follow_the_slider_and_a_clicked_agent_shows_its_beliefs(replay):
    outage = {"start_s": 20, "partition": True}
    page = replay("suburb+delay", "none", "adaptive", steps=100, communication={"outages": [outage]})
    assert page.locator("h2").all_inner_texts() == ["none", "adaptive"]
    page.locator("#time").fill("25")
    assert page.inner_text("#clock") == "12.5 s"
    assert "4 links late" in page.inner_text(".now") and "down" not in page.inner_text(".now")
    page.locator("#time").fill("80")
    assert "3 links down" in page.inner_text(".now")
    assert red(pixels(page, 0)) > 300 > red(pixels(page, 1))

    click_last_inverter(page)
    assert page.locator("h3").all_inner_texts() == ["farm_c", "farm_c"]
    for pane, name in enumerate(("none", "adaptive")):
        course = recorded(name)
        extremes = [course[key][79] for key in ("v_max_pu", "v_min_pu")]
        assert [float(text) for text in readings(page, "Voltage (pu)", pane)] == pytest.approx(
            extremes, abs=1e-4
        )
        believed, true, error, _ = belief(page, "Lowest in the network", pane)
        assert float(true) == pytest.approx(extremes[1], abs=1e-4)
        assert (
            float(error) == pytest.approx(float(believed) - float(true)) and float(error) > 0.01
        )  # It is cut off.
    page.get_by_text("Close").first.click()
    assert page.locator("h3").count() == 0


@pytest.mark.slow
def test_it_plays_pauses_steps_seeks_and_zooms(replay):
    page = replay("lane.toml", "coordinated", steps=40)
    slider = page.locator("#time")
    page.click("#play")
    page.locator("#clock", has_not_text="0.0 s").wait_for()
    page.get_by_text("Pause").click()
    paused = int(slider.input_value())
    page.wait_for_timeout(400)
    page.keyboard.press("ArrowLeft")
    assert int(slider.input_value()) == paused - 1

    plot = page.locator(".plot").first
    plot.click(position={"x": (plot.bounding_box()["width"] + 32) / 2, "y": 40})
    assert slider.input_value() == "20"
    page.get_by_text("Worst moment").click()
    assert int(slider.input_value()) == recorded("coordinated")["v_max_pu"].argmax() + 1

    slider.fill("38")
    page.select_option("#speed", "4")
    page.click("#play")
    page.locator("#clock", has_text="20.0 s").wait_for()
    assert page.inner_text("#play") == "Play"

    whole = pixels(page)[:-50]
    page.get_by_label("Zoom in").click()
    assert (pixels(page)[:-50] != whole).any()
    page.mouse.move(300, 400), page.mouse.down(), page.mouse.move(360, 420), page.mouse.up()
    assert page.locator("h3").count() == 0  # Dragging is no click.
    page.get_by_text("Fit", exact=True).click()
    assert (pixels(page)[:-50] == whole).all()


@pytest.mark.slow
def test_version_1_shows_loadings_taps_and_charge(works, replay):
    page, course = replay("works.toml", "adaptive-v1"), recorded("adaptive-v1")
    page.locator("#time").fill("12")
    assert readings(page, "Taps") == [str(course["position"][11, 0]).replace("-", "−")]
    assert readings(page, "Worst loading (%)")[0] == f"{100 * course['max_loading'][11]:.0f}"
    charge = f"{100 * course['stored_kwh'][11] / course['capacity_kwh']:.0f}"
    assert readings(page, f"Charge (% of {course['capacity_kwh']:,.0f} kWh)") == [charge]
    by_voltage = pixels(page)
    page.select_option("#colouring", "loading")
    assert (pixels(page) != by_voltage).any()
    for agent, chart in enumerate(["Its power (kW)"] * 2 + ["Its charge (%)"] * 2 + ["Taps", "Capacitors"]):
        page.select_option("#agent", str(agent))
        assert page.locator(".details").get_by_text(chart, exact=True).is_visible()
        assert belief(page, "Loading towards the source")[1].isdigit()


@pytest.mark.slow
def test_nothing_is_shown_as_a_result_after_a_failed_power_flow(replay):
    page = replay("weak.toml", "none", "mine.py:collapse")
    assert "did not converge at step 1" in page.inner_text("header")
    page.select_option("#agent", "1")
    assert not page.locator(".failed").nth(1).is_visible()
    page.locator("#time").fill("1")
    assert [notice.is_visible() for notice in page.locator(".failed").all()] == [False, True]
    assert readings(page, "Voltage (pu)", 1) == belief(page, "Own voltage", 1)[:2] == ["–", "–"]
    assert page.locator(".now").all_inner_texts()[1] == "" and "–" not in readings(page, "Voltage (pu)")


def test_names_are_text(project, replay):
    bus, agent, scenario = "</script><u>&amp;łódź", '<u id="a">{{ 7 * 7 }}</u>', "</title><!--<script><u>$x$"
    model = (project / "lane.dss").read_text().replace("=b ", f"={bus} ").replace("=b.", f"={bus}.")
    (project / "lane.dss").write_text(model, encoding="utf-8")
    controller = "mine.py:<u>&lt;'"
    with (project / "mine.py").open("a") as file:
        file.write(f"globals()[{controller[8:]!r}] = steady\n")
    sites = [{"name": agent, "bus": bus, "peak_kw": 1500}]
    page = replay("lane.toml", controller, name=scenario, description=agent, solar={"sites": sites})
    click_last_inverter(page)
    assert page.title() == f"Replay of {scenario}, seed 0" and page.inner_text("h1").startswith(scenario)
    assert (page.inner_text("h2"), page.inner_text("h3")) == (controller, agent)
    assert all(f"bus {bus}" in page.inner_text(part) for part in (".details", ".tip"))
    assert page.locator("u").count() == 0 and page.locator("script").count() == 2


@pytest.mark.slow
def test_the_script_unpacks_any_grid_as_it_was_packed(replay):
    page, random = replay("lane.toml", "none", steps=2), np.random.default_rng(0)
    grids = [Grid.of(np.zeros((0, 3))), Grid.of(np.zeros((3, 0))), Grid.of([[-1e30, 1e30], [1e30, -1e30]])]
    grids.append(Grid(grids[-1].counts, 1, np.array([-1, 0])))
    for bits in range(0, 29, 4):
        counts = random.integers(-(2**bits), 2**bits, (7, 5), dtype=np.int32)
        grids.append(Grid(counts, 1000, random.integers(-1, np.arange(5))))
    rows = (
        "async (text) => (await unpack(text)).map((grid) => range(grid.times).map((at) => [...grid.row(at)]))"
    )
    assert page.evaluate(rows, packed(grids)) == [(grid.counts / grid.per_unit).tolist() for grid in grids]
