"""What a reader sees and does, in headless Chromium."""

from dataclasses import replace

import pytest

import varmesh
from coordinator.report.document import report_html
from coordinator.report.views.track import track_page
from scenarios.feeder import Bus, Feeder
from tests.coordinator.report.pages import (
    SUBSTATION,
    chain,
    finished_run,
    finished_track,
    panel,
    shaped,
    write_run_report,
)
from tests.support import BARAN_WU

pytestmark = pytest.mark.timeout(300)

# The titles of the cards in which something is cut off or covered.
FLAWS = """() => {
    const reaches = (a, b) => a.left < b.right - 1 && a.top < b.bottom - 1;
    const overlap = (a, b) => reaches(a, b) && reaches(b, a);
    const textBox = (element) => {
        const range = document.createRange();
        range.selectNodeContents(element);
        return range.getBoundingClientRect();
    };
    const titles = (test) => [...document.querySelectorAll("article")].filter(test)
        .map((card) => card.querySelector("h3").textContent);
    return {
        wider_than_window: document.documentElement.scrollWidth > innerWidth,
        covered: titles((card) => {
            const bar = card.querySelector(".modebar")?.getBoundingClientRect();
            const drawn = [...card.querySelectorAll(".legend, .nsewdrag, .infolayer text")];
            const boxes = drawn.map((each) => each.getBoundingClientRect());
            boxes.push(...[...card.querySelectorAll("h3, .caption")].map(textBox));
            return bar && boxes.some((box) => overlap(bar, box));
        }),
        clipped: titles((card) => {
            const frame = card.querySelector(".main-svg")?.getBoundingClientRect();
            return [...card.querySelectorAll(".xtitle, .legendtext")]
                .some((text) => text.getBoundingClientRect().right > frame.right + 1);
        }),
        scrolling: titles((card) => {
            const scroller = card.querySelector(".body > .scroller");
            return scroller && scroller.scrollWidth > scroller.clientWidth;
        }),
    };
}"""
REDRAWN = """() => [...document.querySelectorAll(".js-plotly-plot")].every(
    (plot) => Math.abs(plot.querySelector(".main-svg").clientWidth - plot.clientWidth) < 2)"""


@pytest.mark.slow
def test_the_header_the_tiles_and_a_table_of_setpoints_that_sorts(tab, tmp_path):
    # The local policy covers each load: numbers whose order as text would be another.
    loads_kvar = {"b10": 1200.0, "b9": -30.0, "b100": 95.0, "b2": -200.0}
    buses = [
        Bus(name, "s", 1.0, 1.0, 6000.0 * (name == "b9"), load_kvar, s_inverter_kva=1500.0)
        for name, load_kvar in loads_kvar.items()
    ]
    run = finished_run(Feeder((SUBSTATION, *buses)), algorithm="local", drop=0.3, delay_ms=2)
    write_run_report(run, tmp_path)
    tab.open_report(tmp_path)
    assert tab.text("header #faults").startswith("Faults injected: 30 % dropped, delay 2 ms.")
    assert tab.text(".checks .bad") == "Breaks the limits"
    assert tab.red_tiles() == ["Lowest voltage"]

    table = tab.card("Setpoints")
    assert tab.column("Setpoints", 1) == list(loads_kvar)
    table.get_by_role("button", name="setpoint").click()
    assert tab.column("Setpoints", 2) == ["−200.0", "−30.0", "95.0", "1,200.0"]
    tab.page.keyboard.press("Enter")
    assert tab.column("Setpoints", 1) == ["b10", "b100", "b9", "b2"]
    assert table.locator("th[aria-sort=descending]").text_content() == "setpoint, kvar"
    table.get_by_role("button", name="bus").click()
    assert tab.column("Setpoints", 1) == ["b2", "b9", "b10", "b100"]
    assert table.locator("tr:has(.bad) td").first.text_content() == "b9"


@pytest.mark.slow
def test_a_long_table_sorts_all_its_rows_and_shows_them_on_request(tab, tmp_path):
    write_run_report(finished_run(shaped([None, *[0] * 600]), algorithm="local"), tmp_path)
    tab.open_report(tmp_path)
    table = tab.card("Setpoints")
    table.get_by_role("button", name="bus").dblclick()
    assert tab.column("Setpoints", 1) == [str(i) for i in range(600, 100, -1)]
    table.get_by_role("button", name="Show all 600 rows").click()
    assert tab.column("Setpoints", 1) == [str(i) for i in range(600, 0, -1)]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "track"])
def test_nothing_is_covered_or_cut_off_on_a_desktop_or_a_phone(tab, tmp_path, command):
    options = {"algorithm": "sweep", "engine": "sim", "drop": 0.1, "out": str(tmp_path)}
    if command == "track":
        varmesh.track(BARAN_WU, hours="18-20", step_s=1800, **options)
    else:
        varmesh.run(BARAN_WU, **options)
    tab.open_report(tmp_path)
    assert tab.text(".checks .good") == "Matches the linear optimum"
    assert tab.text(".checks .bad").startswith("Breaks the limits")
    assert "Lowest voltage" in tab.red_tiles()
    assert "Highest voltage" not in tab.red_tiles()
    for width_px in (1280, 400):
        tab.page.set_viewport_size({"width": width_px, "height": 900})
        tab.page.wait_for_function(REDRAWN)
        # Ten columns cannot fit a phone.
        scrolling = ["Controllers"] if (command, width_px) == ("track", 400) else []
        assert tab.page.evaluate(FLAWS) == {
            "wider_than_window": False,
            "covered": [],
            "clipped": [],
            "scrolling": scrolling,
        }


@pytest.mark.slow
def test_the_days_axis_shows_the_profiles_own_clock(tab, tmp_path):
    expected = {
        "17:00 17:20": ("time of day", "17:10"),
        "17:12:00 17:12:20": ("time of day", "17:12:10"),
        "20:00 28:00": ("time of day", "02:00day 2"),
        "2025-06-21T17:00+02:00 2025-06-21T17:20+02:00": ("time, UTC+02:00", "17:10"),
        "-600 600": ("time, min", "5"),
    }
    feeder, profile, charts = chain("ab"), tmp_path / "day.csv", []
    for times in expected:
        profile.write_text("time,load,pv\n" + "".join(f"{time},1,1\n" for time in times.split()))
        page = track_page(finished_track(feeder, profile, algorithm="local")[0])
        charts.append(replace(panel(page, "Voltage over time"), title=times))
    (tmp_path / "report.html").write_text(report_html(replace(page, panels=charts)), "utf-8")
    tab.open_report(tmp_path)
    for times, (title, tick) in expected.items():
        assert tab.card(times).locator(".xtitle").text_content() == title
        assert tick in tab.card(times).locator(".xtick text").all_text_contents()
