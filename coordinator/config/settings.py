"""Every option of a run. Each field is a flag, a scenario key and a keyword of `varmesh.run`.

An option that the agents need is also a field of `Rules`, and one that the readers need a field of
`ReadOptions`, under the same name. New fields go last, since their order is public.
"""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from agents.algorithms import ALGORITHMS, adopt_algorithm, load_algorithm
from agents.controller import Controller
from agents.method import Method
from coordinator.config.options import flag_of, option, options_of
from protocol.local import NEVER, Rules
from protocol.steppers import CAPACITOR, TAP
from scenarios.errors import InputError
from scenarios.feeder import DEFAULT_V_MAX_PU, DEFAULT_V_MIN_PU
from scenarios.formats.sheets.records import table_or_path
from scenarios.reading import ReadOptions
from scenarios.shapes import seconds_of_hour

HOUR_MS = 3_600_000
EXACT_SWEEP = {"algorithm": "sweep", "model": "distflow"}

AGENTS = "agents"
MOVERS = ("frozen", "own", AGENTS)

# The groups of `--help`, in its order.
PROFILE = "Profile"
PLANT = "The plant"
METHOD = "Method"
LIMITS = "Limits and objective"
TUNING = "ADMM and dual ascent"
FAULTS = "Faults"
FEEDER = "Reading the feeder"
OUTPUT = "Output"
GROUPS = (PROFILE, PLANT, METHOD, LIMITS, TUNING, FAULTS, FEEDER, OUTPUT)
_method, _limits, _tuning, _faults, _feeder, _output = (
    partial(option, group=group) for group in GROUPS[2:]
)


def _known_algorithm(name: Any) -> str:
    """The name, if that algorithm is installed or `with_adopted_algorithm` has loaded it."""
    if not isinstance(name, str):
        raise ValueError(f"must be text, not {name!r:.60}")
    load_algorithm(name)
    return name


def _assignments(given: Any) -> tuple[str, ...]:
    """As texts NAME=VALUE. Python and a scenario may give a table instead."""
    if isinstance(given, Mapping):
        given = [f"{name}={value}" for name, value in given.items()]
    texts = given if isinstance(given, list | tuple) else [given]
    for text in texts:
        if not (isinstance(text, str) and re.fullmatch(r"[\w-]+=.{1,1000}", text)):
            raise ValueError(f"must be NAME=VALUE, not {text!r:.60}")
    pairs = (text.split("=", 1) for text in texts)
    return tuple(f"{k}={x}" for k, x in {k.replace("-", "_"): x for k, x in pairs}.items())


def _an_hour(given: Any) -> str:
    seconds_of_hour(text := f"{given:.12g}" if isinstance(given, float) else str(given))
    return text


# fmt: off
@dataclass(frozen=True)
class Settings:
    algorithm: str = _method(
        "admm", str, f"What the agents run: {', '.join(ALGORITHMS)}, or your own as MODULE:CLASS.",
        metavar="NAME", check=_known_algorithm)
    engine: str = _method(
        "process", str, "One process per bus, or one process with virtual time.",
        choices=("process", "sim"))
    model: str = _method(
        "lindistflow", str, "The linear power flow, or the exact one, which selects sweep.",
        choices=("lindistflow", "distflow"), selects={"algorithm": "sweep"})
    seed: int = _feeder(0, int, "Draws the case, placed inverters and faults.", at_least=0)
    tol: float = _method(
        1e-3, float, "Mean setpoint error allowed, as a share of the mean rating.",
        metavar="X", above=0, at_most=1)
    max_rounds: int = _method(
        100_000, int, "Give up after this many in all.", at_least=1, at_most=10**9)
    v_min_pu: float = _limits(
        DEFAULT_V_MIN_PU, float, "Lower limit, for buses without their own.",
        flag="v-min", metavar="PU", above=0, at_most=2)
    v_max_pu: float = _limits(
        DEFAULT_V_MAX_PU, float, "Upper limit, for buses without their own.",
        flag="v-max", metavar="PU", above=0, at_most=2)
    soft_limits: bool = _limits(
        False, bool, "If the limits cannot be met, break them least. In track, sweep always does.")
    barrier: str = _method(
        "neighbour", str, "Who must end a round before an agent starts the next.",
        choices=("neighbour", "global"))
    workers: int | None = _method(
        None, int, "Share the buses among N processes.", unset="one per bus", at_least=1)

    rho_q: float | None = _tuning(
        None, float, "ADMM's penalty on Q, in 1/V0².",
        metavar="X", unset="from the impedances", above=0, per_algorithm=True)
    rho_u: float | None = _tuning(
        None, float, "ADMM's penalty on U, in 1/V0².",
        metavar="X", unset="from the impedances", above=0, per_algorithm=True)
    init: str | None = _tuning(
        None, str, "Where ADMM starts.",
        unset="local", choices=("zero", "no-control", "local", "nov-first"), per_algorithm=True)
    paper_settings: bool = _tuning(
        False, bool, "Use the paper's penalty, units and start.", per_algorithm=True)
    alpha: float | None = _tuning(
        None, float, "Dual ascent's step, in 1/V0².",
        metavar="X", unset="from the impedances", above=0, per_algorithm=True)
    staleness: int = _tuning(
        10, int, "Rounds that admm-async may run ahead of a neighbour.",
        at_least=1, at_most=10**6, per_algorithm=True)
    period_ms: float | None = _tuning(
        None, float, "Time per round of admm-async, or the period of a controller.",
        flag="period", metavar="MS", unset="from the links' delay",
        at_least=0.001, at_most=HOUR_MS, per_algorithm=True)
    warm_start: str | None = _method(
        None, str, "Start sweep from an earlier result.json.",
        metavar="FILE", path=True, per_algorithm=True)

    q_price: float | None = _limits(
        None, float, "Price on |q| in kW per kvar, for inverters without their own.",
        metavar="X", unset="0", at_least=0, at_most=1e3)
    max_inverters: int | None = _limits(
        None, int, "Use at most this many inverters per substation.",
        metavar="K", unset="all", at_least=0, per_algorithm=True)
    weight_changes: tuple[str, ...] = _limits(
        (), str, "After that round, that bus changes its voltage weight. May be repeated.",
        flag="weight-change", metavar="BUS:ROUND:KW", repeats=True)

    delay_ms: float = _faults(
        0.0, float, "Delay of every frame.",
        flag="delay", metavar="MS", at_least=0, at_most=HOUR_MS)
    jitter_ms: float = _faults(
        0.0, float, "The delay varies by up to this much.",
        flag="jitter", metavar="MS", at_least=0, at_most=HOUR_MS)
    drop: float = _faults(0.0, float, "Share of frames lost.", metavar="P", at_least=0, at_most=1)
    duplicate: float = _faults(
        0.0, float, "Share of frames that arrive twice.", metavar="P", at_least=0, at_most=1)
    corrupt: float = _faults(
        0.0, float, "Share of frames that arrive damaged.", metavar="P", at_least=0, at_most=1)
    faults: str | Mapping[str, Any] | None = _faults(
        None, str, "Faults per link, bus and window.", metavar="FILE.toml", path=True, inline=dict)
    restarts: int = _faults(3, int, "How often a process that dies is restarted.", at_least=0)
    peer_timeout_s: float | None = _faults(
        None, float, "Silence after which an agent is lost.",
        flag="peer-timeout", metavar="S", unset="20, or more on slow links",
        at_least=1, at_most=86_400)

    pv_share: float | None = _feeder(
        None, float, "Place PV inverters on this share of the load buses.",
        metavar="P", unset="none", at_least=0, at_most=1)
    pv_kw: float | None = _feeder(
        None, float, "Real power of each placed inverter.",
        metavar="KW", unset="its bus's load", at_least=0)
    inverter_kva: float | None = _feeder(
        None, float, "Rating of each placed inverter.",
        metavar="KVA", unset="by --rating-factor", above=0)
    rating_factor: float | None = _feeder(
        None, float, "A missing rating, as a multiple of the PV power.",
        metavar="X", unset="1.1 for placed inverters", at_least=1)
    source_limits: bool = _feeder(
        False, bool, "Keep the voltage limits of a pandapower or MATPOWER grid.")

    out: str | None = _output(
        None, str, "Write the results to this folder.", metavar="DIR", path=True)
    dashboard: bool = _output(False, bool, "Serve a live page while the run goes on.")
    dashboard_address: str = _output(
        "127.0.0.1:0", str, "Where the live page listens; port 0 is any free one.",
        metavar="HOST:PORT")

    stop: str = _tuning(
        "exact", str, "How the rounds end: near the optimum, by the residuals, or at --max-rounds.",
        choices=("exact", "residuals", "never"), per_algorithm=True)
    polish_after: int | str | None = _tuning(
        None, int, "Hand an unfinished solve to the sweep after this many rounds.",
        metavar="ROUNDS|never", words=("never",), at_least=1, at_most=10**9,
        unset="5000, and 200 in track; never in a study or with your own penalties",
        per_algorithm=True)
    dashboard_url: str | None = _output(
        None, str, "Announce the live page at this URL, as from behind a proxy or in a container.",
        metavar="URL", unset="where it listens", selects={"dashboard": True})

    kv: float | None = _feeder(
        None, float, "Nominal voltage of a table that does not state it.",
        metavar="X", at_least=0.01, at_most=1500)
    loads: str | Sequence[Mapping[str, Any]] | None = _feeder(
        None, str, "The loads of a table of lines: bus, P and Q.",
        metavar="FILE", unset="in its rows or another sheet", path=True, check=table_or_path)
    open_loops: bool = _feeder(False, bool, "Open each loop where the least current flows.")
    substation: tuple[str, ...] = _feeder(
        (), str, "The substation of a table of lines. May be repeated.",
        metavar="BUS", unset="found from the table", repeats=True)
    power_unit: str | None = _feeder(
        None, str, "Of the powers in a table of lines whose header gives none.",
        choices=("W", "kW", "MW", "pu"))
    impedance_unit: str | None = _feeder(
        None, str, "Of the impedances in a table of lines whose header gives none.",
        choices=("ohm", "pu"), unset="ohm")
    base_mva: float | None = _feeder(
        None, float, "Base of the per-unit values in a table of lines.",
        metavar="X", at_least=1e-6, at_most=1e6)

    curtail: bool = _limits(
        False, bool, "Let inverters give up real power. Selects sweep and distflow.",
        selects=EXACT_SWEEP)
    curtail_price: float = _limits(
        1.0, float, "What a curtailed kW costs, in kW of loss, for inverters without their own.",
        metavar="X", at_least=0, at_most=1e3)
    hold_ratings: bool = _limits(
        False, bool, "Keep currents within the lines' ratings. Selects sweep and distflow.",
        selects=EXACT_SWEEP)
    at: str | None = _feeder(
        None, str, "Take the source's own shapes at this hour from their start: 18 or 12:30.",
        metavar="HOUR", unset="its base powers", check=_an_hour)
    taps: str | None = _limits(
        None, str, "Who moves the regulators: nobody, in track their own controls, or the agents.",
        choices=MOVERS, unset="own with --day or a controller, else frozen",
        selects=EXACT_SWEEP, selects_at=AGENTS)
    capacitors: str | None = _limits(
        None, str, "The same for switched capacitors.",
        choices=MOVERS, unset="own with --day or a controller, else frozen",
        selects=EXACT_SWEEP, selects_at=AGENTS)
    parameters: tuple[str, ...] = _method(
        (), str, "A parameter that the algorithm or controller declares. May be repeated.",
        flag="set", metavar="NAME=VALUE", repeats=True, check=_assignments)
    objective: str = _limits(
        "loss", str, "Minimise the loss, or all that the substation supplies. That selects sweep.",
        choices=("loss", "energy"), selects=EXACT_SWEEP)
    bandwidth_bps: float | None = _faults(
        None, float, "Bits per second of each link, in each direction.",
        flag="bandwidth", metavar="BPS", unset="no limit", at_least=1)
    burst_frames: float = _faults(
        1.0, float, "Mean length of a run of lost frames; 1 makes them independent.",
        flag="burst", metavar="FRAMES", at_least=1)
    trace: str | None = _output(
        None, str, "Write a row for each event of each frame.", metavar="FILE.csv", path=True)
    trace_links: tuple[str, ...] = _output(
        (), str, "Trace only the link between this bus and its parent. May be repeated.",
        flag="trace-link", metavar="BUS", unset="all", repeats=True)
    dashboard_control: bool = _output(
        False, bool, "Serve a live page from which links are cut and agents crashed.",
        selects={"dashboard": True})
    no_arrays: bool = _tuning(
        False, bool, "In sim, let each agent run its own rounds. Slower, with the same bits.",
        per_algorithm=True)
    merge_buses: bool = _method(
        False, bool, "Give no agent to a bus with nothing on it and nothing to decide.")
    # fmt: on

    @property
    def is_online(self) -> bool:
        return issubclass(self.algorithm_class, Controller)

    @property
    def chosen_kinds(self) -> frozenset[str]:
        """The kinds of stepper that the agents set."""
        modes = {TAP: self.taps, CAPACITOR: self.capacitors}
        return frozenset(kind for kind, mode in modes.items() if mode == AGENTS)

    @property
    def parameter_texts(self) -> dict[str, str]:
        return {name: text for name, _, text in (each.partition("=") for each in self.parameters)}

    @property
    def algorithm_class(self) -> type[Method]:
        return load_algorithm(self.algorithm)

    def changed(self) -> list[str]:
        """The names of the options that are not at their defaults."""
        return [name for name in OPTIONS if _differs(getattr(self, name), getattr(Settings, name))]

    def flags(self) -> str:
        """The flags that give the same result, quoted for a shell."""
        words = []
        for name in (name for name in self.changed() if name not in OUTPUT_OPTIONS):
            flag, value = f"--{flag_of(name, OPTIONS[name])}", getattr(self, name)
            for each in value if OPTIONS[name].repeats else [value]:
                words += [flag] if each is True else [flag, str(each)]
        return shlex.join(words)

    def rules(self, typical_delay_s: float = 0.0) -> Rules:
        """`typical_delay_s` is the period, unless one is given."""
        shared = {name: getattr(self, name) for name in Rules._fields if name in OPTIONS}
        shared["parameters"] = tuple(self.parameter_texts.items())
        if self.polish_after == "never":
            shared["polish_after"] = NEVER
        return Rules(
            **shared,
            global_barrier=self.barrier == "global",
            staleness_rounds=self.staleness,
            period_s=self.period_ms / 1000 if self.period_ms else max(typical_delay_s, 0.001),
            is_online=self.is_online,
        )


OPTIONS = options_of(Settings)
# Options that shape the feeder itself, and so also belong to `flow` and `convert`.
FEEDER_OPTIONS = tuple(each.name for each in fields(ReadOptions))
# Options that change where a result goes, and not the result.
OUTPUT_OPTIONS = tuple(name for name, each in OPTIONS.items() if each.group == OUTPUT)
# Those of them that a deployment keeps for its coordinator.
EXPERIMENT_OPTIONS = ("trace", "trace_links", "dashboard_control")


def applies_to(option_name: str, algorithm: str) -> bool:
    takes_options = load_algorithm(algorithm).takes_options
    return not OPTIONS[option_name].per_algorithm or option_name in takes_options


def settings_from(given: Mapping[str, Any]) -> Settings:
    """Settings with these checked values, and with those that they select."""
    settings, selected = Settings(**given), dict[str, Any]()
    for name in settings.changed():
        if OPTIONS[name].selects_at in (None, getattr(settings, name)):
            selected |= OPTIONS[name].selects
    return replace(settings, **{name: x for name, x in selected.items() if name not in given})


def with_adopted_algorithm(options: Mapping[str, Any]) -> dict[str, Any]:
    """Load the algorithm that the options name. It runs code, so no file's options come here."""
    if options.get("algorithm") is None:
        return dict(options)
    try:
        return {**options, "algorithm": adopt_algorithm(options["algorithm"])}
    except ValueError as cause:
        raise InputError(f"options: algorithm {cause}") from None


def _differs(value: Any, default: Any) -> bool:
    """A table that is given in place of its file may not compare with None."""
    return value is not None if default is None else value != default
