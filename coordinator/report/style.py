"""The colours, axes and number formats that all views share."""

import html
import math
from collections.abc import Collection, Iterable

from coordinator.report.page import Plotly
from coordinator.results.track import ControllerResult

AGENTS, LIMIT, INK, FAINT, GRID = "#1769c2", "#c22f2f", "#1c2733", "#5b6875", "#e9edf1"
SAND, VIOLET, GREY, TEAL = "#d9922b", "#9467bd", "#98a3ae", "#1b9e8f"
BROWN = "#8c564b"
CHART_HEIGHT_PX = 340
MAX_LABEL_CHARS = 80
MAX_LOG_TICKS = 7
# Less is what an interior-point method leaves of zero.
MIN_CURTAILED_KW = 0.005

_CONTROLLERS = {
    "none": ("no control", GREY),
    "local": ("local policy", SAND),
    "volt-var": ("Volt-VAr", VIOLET),
    "volt-watt": ("Volt-Watt", TEAL),
    "as-built": ("as built", BROWN),
    "central": ("central optimum", INK),
}


def controller_name(key: str) -> str:
    return _CONTROLLERS[key][0] if key in _CONTROLLERS else key


def controller_line(key: str, algorithm: str, width: float = 1.5) -> Plotly:
    """The agents stand out, and the optimum is dotted so that they show through it."""
    if key == algorithm:
        return {"color": AGENTS, "width": 1.6 * width}
    colour = _CONTROLLERS[key][1] if key in _CONTROLLERS else TEAL
    return {"color": colour, "width": width, "dash": "dot" if key == "central" else "solid"}


def label(text: str, max_chars: int = MAX_LABEL_CHARS) -> str:
    """Users' text as Plotly markup that shows just that text."""
    return html.escape(text if len(text) <= max_chars else text[: max_chars - 1] + "…", quote=False)


def plotted(values: Iterable[float | None]) -> list[float | None]:
    """Short in JSON, with a gap for whatever is not a finite number."""
    return [float(f"{v:.7g}") if v is not None and math.isfinite(v) else None for v in values]


def positive(values: Iterable[float | None]) -> list[float | None]:
    """As `plotted`, for a logarithmic axis."""
    return plotted(value if value and value > 0 else None for value in values)


def amount(value: float | None, unit: str = "") -> str:
    """About four significant digits, without an exponent for everyday sizes."""
    if value is None or not math.isfinite(value):
        return "–"
    text = f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
    return f"{text} {unit}".strip()


def per_unit(v_pu: float | None) -> str:
    return "–" if v_pu is None else f"{v_pu:.4f}"


def change_from(value: float | None, uncontrolled: float | None) -> str:
    """A loss against that with no control, as a signed percentage."""
    if value is None or not uncontrolled:
        return "–"
    if value == uncontrolled:
        return "0 %"
    return f"{100 * (value / uncontrolled - 1):+.1f} %".replace("-", "−")


def duration(seconds: float) -> str:
    if seconds >= 3600:
        hours, minutes = divmod(round(seconds / 60), 60)
        return f"{hours:,} h {minutes} min" if minutes else f"{hours:,} h"
    return f"{seconds / 60:.3g} min" if seconds >= 60 else f"{seconds:.3g} s"


def move_cells(own: ControllerResult, every: Collection[ControllerResult]) -> dict[str, str]:
    """A controller's tap steps and switchings, where any controller has some."""
    names = {"tap steps": "tap_steps", "switchings": "capacitor_switchings"}
    shown = {title: name for title, name in names.items() if any(getattr(x, name) for x in every)}
    return {title: f"{getattr(own, name):,}" for title, name in shown.items()}


def axis(title: str, **settings: object) -> Plotly:
    return {
        "title": {"text": title, "standoff": 8},
        "gridcolor": GRID,
        "zeroline": False,
        "automargin": True,
        "ticklabelstandoff": 4,
        **settings,
    }


def log_axis(title: str, traces: Iterable[Plotly]) -> Plotly:
    """Whole decades only: Plotly's own ticks crowd in 2s and 5s, or zoom in on a single point."""
    exponents = [math.log10(y) for trace in traces for y in trace["y"] if y]
    lowest, highest = math.floor(min(exponents) - 0.05), math.ceil(max(exponents) + 0.05)
    decades = {"range": [lowest, highest], "dtick": math.ceil((highest - lowest) / MAX_LOG_TICKS)}
    return axis(title, type="log", exponentformat="power", **decades)


def layout(xaxis: Plotly, yaxis: Plotly, **settings: object) -> Plotly:
    return {
        "height": CHART_HEIGHT_PX,
        "margin": {"l": 10, "r": 10, "t": 34, "b": 10},
        "font": {"family": "system-ui, Segoe UI, Helvetica, Arial, sans-serif", "color": FAINT},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
        "modebar": {"bgcolor": "#fff"},
        "hovermode": "closest",
        "hoverlabel": {"namelength": -1},
        "xaxis": xaxis,
        "yaxis": yaxis,
        **settings,
    }


def level(y: float, colour: str, text: str = "", text_below: bool = False) -> Plotly:
    """A labelled line right across a chart, for `layout(shapes=...)`."""
    return {
        "type": "line",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "y0": y,
        "y1": y,
        "line": {"color": colour, "width": 1.2, "dash": "dash"},
        "label": {
            "text": text,
            "textposition": "start",
            "yanchor": "top" if text_below else "bottom",
            "font": {"color": colour, "size": 11},
        },
    }


def band(start: str | float, end: str | float, text: str, number: int) -> Plotly:
    """A labelled stretch of a time axis, or a moment. `number` keeps neighbours' labels apart."""
    words = "<br>" * (number % 4) + f" {label(text, 40)}"
    return {
        "type": "rect",
        "yref": "paper",
        "y0": 0,
        "y1": 1,
        "x0": start,
        "x1": end,
        "layer": "below",
        "fillcolor": "rgba(224, 150, 60, 0.12)",
        "line": {"color": SAND, "width": 1},
        "label": {"text": words, "textposition": "top left", "font": {"size": 10}},
    }
