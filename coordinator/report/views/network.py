"""The faults: which were asked for, and what they did to the links."""

from collections.abc import Callable, Sequence
from pathlib import PurePath

from coordinator.config.problem import Problem
from coordinator.report import style
from coordinator.report.page import Chart, Panel, Plotly, Table
from coordinator.report.style import axis, label, layout
from coordinator.report.terminal import describe_faults
from coordinator.results.result import FaultCounts, LinkResult
from scenarios.errors import counted

MAX_CHARTED_LINKS = 12
_FAULTS = {
    "dropped": ("dropped", style.LIMIT),
    "corrupted": ("corrupted", style.VIOLET),
    "duplicated": ("duplicated", style.GREY),
    "retransmitted": ("resent", style.SAND),
}
_SHARES = {"drop": "dropped", "duplicate": "duplicated", "corrupt": "corrupted"}
_PLAN_ENTRIES = {
    "link": ("rule for links", "rules for links"),
    "partition": ("partition", "partitions"),
    "change": ("change", "changes"),
    "slow": ("slow bus", "slow buses"),
    "crash": ("crash", "crashes"),
    "lie": ("lying bus", "lying buses"),
    "trip": ("tripping inverter", "tripping inverters"),
}


def header_line(problem: Problem, counts: FaultCounts) -> str:
    settings = vars(problem.settings)
    asked = [f"{100 * settings[key]:g} % {word}" for key, word in _SHARES.items() if settings[key]]
    if jitter_ms := settings["jitter_ms"]:
        asked.append(f"delay {settings['delay_ms']:g} ± {jitter_ms:g} ms")
    elif settings["delay_ms"]:
        asked.append(f"delay {settings['delay_ms']:g} ms")
    if settings["burst_frames"] > 1:
        asked.append(f"in bursts of {settings['burst_frames']:g}")
    if settings["bandwidth_bps"]:
        asked.append(f"{settings['bandwidth_bps']:,g} bit/s")
    entries = [
        counted(len(given) if isinstance(given, list | tuple) else 1, *nouns)
        for section, nouns in _PLAN_ENTRIES.items()
        if (given := problem.faults.document.get(section))
    ]
    if entries:
        path = settings["faults"]
        name = PurePath(path).name if isinstance(path, str) else "a plan"
        asked.append(f"{name} with {', '.join(entries)}")
    at_first = " at the start" if settings["dashboard_control"] else ""
    injected = f"Faults injected{at_first}: {', '.join(asked) or 'none'}."
    return f"{injected} {describe_faults(counts)}".strip()


def faults_over_time(
    counts: Sequence[FaultCounts],
    draw: Callable[[str, list[int], Plotly, str], Plotly],
    xaxis: Plotly,
) -> list[Panel]:
    """`draw` makes a trace of a name, a value for each of `counts`, a line, and a hover text."""
    traces = [
        draw(name, [getattr(each, key) for each in counts], {"color": colour}, "%{y:,} frames")
        for key, (name, colour) in _FAULTS.items()
        if counts and getattr(counts[-1], key)
    ]
    frame = layout(xaxis, axis("frames so far", rangemode="tozero"), height=240)
    chart = Chart(
        "Faults over time", "Summed over all links.", traces=traces, layout=frame, wide=True
    )
    return [chart] if traces else []


def link_panels(links: Sequence[LinkResult]) -> list[Panel]:
    """The worst links as a chart, and all of them as a table."""
    if not links:
        return []
    links = sorted(links, key=lambda link: -sum(getattr(link, key) for key in _FAULTS))
    rows: list[tuple[str, ...]] = [
        (link.sender, link.receiver, *(f"{getattr(link, key):,}" for key in ("frames", *_FAULTS)))
        for link in links
    ]
    table = Table(
        "All links with faults",
        header=("from", "to", "frames", *(name for name, _ in _FAULTS.values())),
        rows=rows,
        text_columns=2,
        folded=True,
        sortable=True,
        wide=True,
    )
    return [_link_chart(links), table]


def _link_chart(links: Sequence[LinkResult]) -> Chart:
    shown = links[:MAX_CHARTED_LINKS]
    caption = f"The worst {len(shown)} of {len(links):,} directions with faults."
    places = list(range(len(shown)))
    traces = [
        {
            "type": "bar",
            "orientation": "h",
            "name": name,
            "x": [getattr(link, key) for link in shown],
            "y": places,
            "hovertext": [f"{label(link.sender)} → {label(link.receiver)}" for link in shown],
            "customdata": [link.frames for link in shown],
            "marker": {"color": colour},
            "hovertemplate": "%{hovertext}<br>%{x:,} of %{customdata:,} frames",
        }
        for key, (name, colour) in _FAULTS.items()
        if any(getattr(link, key) for link in shown)
    ]
    names = [f"{label(link.sender, 14)} → {label(link.receiver, 14)} " for link in shown]
    yaxis = axis("", tickvals=places, ticktext=names, autorange="reversed", showgrid=False)
    frame = layout(axis("frames"), yaxis, barmode="stack", height=110 + 19 * len(shown))
    return Chart(
        "Faults per link",
        caption if len(shown) < len(links) else "",
        traces=traces,
        layout=frame,
        wide=True,
    )
