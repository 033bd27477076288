"""Panels that both a run and a tracked profile have."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from coordinator.report.page import Cells, Chart, Panel, Table, Tone
from coordinator.report.views import style
from coordinator.report.views.style import axis, counted, label, layout
from coordinator.results.result import FaultCounts, LinkResult
from scenarios.feeder import Feeder

MAX_CHARTED_LINKS = 12
_FAULTS = {
    "dropped": ("dropped", style.LIMIT),
    "corrupted": ("corrupted", style.VIOLET),
    "duplicated": ("duplicated", style.SAND),
    "retransmitted": ("resent", style.GREY),
}
_STATE_TONES: dict[str, Tone] = {
    "starting": "plain",
    "solving": "busy",
    "converged": "good",
    "agent_lost": "bad",
    "diverged": "bad",
    "infeasible": "bad",
}


def describe_feeder(feeder: Feeder) -> str:
    size, trees = counted(len(feeder), "bus", "buses"), len(feeder.substation_ids)
    return size if trees == 1 else f"{size} in {trees:,} trees"


def agent_cells(
    feeder: Feeder, states: Sequence[str], rounds: Sequence[int] | None = None
) -> Cells:
    tones = {state: _STATE_TONES.get(state, "warn") for state in states}
    words = {state: state.replace("_", " ") for state in tones}
    details = [f", round {number:,}" for number in rounds] if rounds else [""] * len(states)
    return Cells(
        "Agents",
        "One square for each bus, in input order. Point at one for its name.",
        cells=[
            (tones[state], f"bus {bus.name}: {words[state]}{detail}")
            for bus, state, detail in zip(feeder.buses, states, details, strict=True)
        ],
        legend=[(tones[s], f"{count:,} {words[s]}") for s, count in Counter(states).most_common()],
        wide=True,
    )


def fault_chart(faults: FaultCounts, links: Sequence[LinkResult]) -> Panel:
    title = "Faults per link"
    counts = [(getattr(faults, key), name) for key, (name, _) in _FAULTS.items()]
    counts.append((faults.rejected, "rejected"))
    listed = ", ".join(f"{count:,} {name}" for count, name in counts if count)
    caption = f"Of {counted(faults.frames, 'frame')}: {listed or 'none had a fault'}."
    if not faults.frames:
        caption = "None."
    if faults.restarts:
        caption += f" Restarts: {faults.restarts:,}."
    if not links:
        return Panel(title, caption, wide=True)
    shown = _worst_first(links)[:MAX_CHARTED_LINKS]
    if len(shown) < len(links):
        caption += f" These are the worst {len(shown)} of {len(links):,} directions with faults."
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
        if getattr(faults, key)
    ]
    names = [f"{label(link.sender, 14)} → {label(link.receiver, 14)} " for link in shown]
    yaxis = axis("", tickvals=places, ticktext=names, autorange="reversed", showgrid=False)
    frame = layout(axis("frames"), yaxis, barmode="stack", height=110 + 19 * len(shown))
    return Chart(title, caption, traces=traces, layout=frame, wide=True)


def appendix(links: Sequence[LinkResult], settings: Mapping[str, Any]) -> list[Panel]:
    rows: list[tuple[str, ...]] = [
        (link.sender, link.receiver, *(f"{getattr(link, key):,}" for key in ("frames", *_FAULTS)))
        for link in _worst_first(links)
    ]
    header = ("from", "to", "frames", *(name for name, _ in _FAULTS.values()))
    all_links = Table(
        "All links with faults", header=header, rows=rows, text_columns=2, folded=True, wide=True
    )
    rows = [(key, str(value)) for key, value in settings.items() if value not in (None, (), {})]
    used = Table(
        "Settings", header=("setting", "value"), rows=rows, text_columns=2, folded=True, wide=True
    )
    return [all_links, used] if links else [used]


def change_from(value: float | None, uncontrolled: float | None) -> str:
    """A loss against that with no control, as a signed percentage."""
    if value is None or not uncontrolled:
        return "–"
    if value == uncontrolled:
        return "0 %"
    return f"{100 * (value / uncontrolled - 1):+.1f} %".replace("-", "−")


def _worst_first(links: Sequence[LinkResult]) -> list[LinkResult]:
    return sorted(links, key=lambda link: -sum(getattr(link, key) for key in _FAULTS))
