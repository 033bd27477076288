"""What the tests of both pages share."""

from dataclasses import replace

from coordinator.config.problem import pose_problem
from coordinator.experiments.track.follow import follow
from coordinator.experiments.track.task import pose_task
from coordinator.report.document import report_html
from coordinator.report.views.run import run_page
from coordinator.report.views.track import LiveTrack
from coordinator.run import execute
from scenarios.feeder import Bus, Feeder

SCRIPT_NAME = "<script>window.ran = true</script>"
AWKWARD_NAMES = [
    SCRIPT_NAME,
    "</script><img src=x onerror='window.ran = true'>",
    '<a href="http://127.0.0.1:9/">link</a><b>bold',
    "<!-- &amp; &lt; %{y} $x$ {0} Ω母线",
]
AWKWARD_TITLE = "</title><script>window.ran = true</script>"
SUBSTATION = Bus("s", v_nom_kv=10.0, v_set_pu=1.0)


def chain(names, **line):
    """Every bus but the substation has a load and an inverter."""
    values = {"r_ohm": 1.0, "x_ohm": 1.0, "p_load_kw": 100.0, "q_load_kvar": 40.0} | line
    buses = [replace(SUBSTATION, name="source")]
    for name in names:
        buses.append(Bus(name, buses[-1].name, **({"s_inverter_kva": 30.0} | values)))
    return Feeder(tuple(buses))


def shaped(parent_ids):
    """A forest from each bus's parent, with None for a substation."""
    fed = Bus("", r_ohm=1e-3, x_ohm=1e-3, p_load_kw=0.1, q_load_kvar=0.05, s_inverter_kva=0.1)
    return Feeder(
        tuple(
            replace(SUBSTATION, name=str(i))
            if up is None
            else replace(fed, name=str(i), parent=str(up))
            for i, up in enumerate(parent_ids)
        )
    )


def awkward_feeder():
    return replace(chain(AWKWARD_NAMES), name=AWKWARD_TITLE)


def finished_run(source, interrupted=lambda: False, watchers=(), **options):
    return execute(pose_problem(source, {"engine": "sim", **options}), interrupted, watchers)


def finished_track(source, profile=None, **options):
    """The track, and the live page that has followed it."""
    task = pose_task(source, {"engine": "sim", "profile": profile, **options})
    live = LiveTrack(task.problem)
    assert live.page().verdict.headline == "Starting"
    return follow(task, watchers=[live.add]), live


def write_run_report(run, folder):
    (folder / "report.html").write_text(report_html(run_page(run)), "utf-8")


def panel(page, title):
    return next(each for each in page.panels if each.title == title)


def trace(chart, name):
    return next(each for each in chart.traces if each.get("name") == name)


class Tab:
    """A browser's page, with all that it asked for and complained of."""

    def __init__(self, page):
        self.page, self.complaints, self.urls = page, [], []
        page.on("console", lambda message: self.complaints.append(message.text))
        page.on("pageerror", lambda error: self.complaints.append(str(error)))
        page.on("request", lambda request: self.urls.append(request.url))

    def open(self, url):
        self.page.goto(url)
        self.page.wait_for_selector("body[data-drawn]")

    def open_report(self, folder):
        url = (folder / "report.html").as_uri()
        self.urls.clear()
        self.open(url)
        assert (self.urls, self.complaints) == ([url], [])

    def column(self, title, number):
        return self.card(title).locator(f"td:nth-child({number})").all_text_contents()

    def red_tiles(self):
        script = """(tiles) => tiles.filter((tile) => {
            const [red, green] = getComputedStyle(tile).borderColor.match(/\\d+/g).map(Number);
            return red > 2 * green;
        }).map((tile) => tile.firstChild.textContent)"""
        return self.page.locator(".tile").evaluate_all(script)

    def text(self, selector):
        return self.page.locator(selector).text_content()

    def card(self, title):
        return self.page.locator("article", has=self.page.locator(f'h3:text-is("{title}")'))

    def chart_titles(self):
        return self.page.locator("article:has(.main-svg) h3").all_text_contents()

    def hover_labels(self, title, trace_name):
        """The first line of the label that each point of a trace shows."""
        script = """(plot, name) => {
            const curveNumber = plot.data.findIndex((trace) => trace.name === name);
            return plot.data[curveNumber].y.flatMap((y, pointNumber) => {
                if (y === null) return [];
                Plotly.Fx.unhover(plot);
                Plotly.Fx.hover(plot, [{ curveNumber, pointNumber }]);
                const label = plot.querySelector(".hovertext .nums");
                return (label.querySelector("tspan.line") ?? label).textContent;
            });
        }"""
        return self.card(title).locator(".js-plotly-plot").evaluate(script, trace_name)

    def assert_nothing_was_injected(self):
        assert self.page.evaluate("window.ran") is None
        assert self.page.locator("img, a:not(.modebar-btn)").count() == 0
        assert self.page.locator("script").count() == 3
