"""Every option of a run. Each field is a flag, a scenario key and a keyword of `varmesh.run`."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass, fields

from agents.algorithm import Algorithm
from agents.algorithms import ALGORITHMS, load_algorithm
from coordinator.config.options import flag_of, option, options_of
from protocol.local import Rules
from scenarios.errors import InputError
from scenarios.feeder import DEFAULT_V_MAX_PU, DEFAULT_V_MIN_PU
from scenarios.reading import Reading

HOUR_MS = 3_600_000
# Options that shape the feeder itself, and so also belong to `flow` and `convert`.
FEEDER_OPTIONS = tuple(each.name for each in fields(Reading))
# Options that change where a result goes, and not the result.
OUTPUT_OPTIONS = ("out", "dashboard", "dashboard_address")

_ADMM = ("admm", "admm-nov", "admm-async")
_ONLY_FOR = {
    "rho_q": _ADMM,
    "rho_u": ("admm", "admm-async"),
    "init": _ADMM,
    "paper_settings": ("admm", "admm-nov", "dual-ascent"),
    "alpha": ("dual-ascent",),
    "staleness": ("admm-async",),
    "period_ms": ("admm-async",),
    "warm_start": ("sweep",),
    "max_inverters": ("admm", "sweep"),
}


def applies_to(option_name: str, algorithm: str) -> bool:
    return algorithm in _ONLY_FOR.get(option_name, (algorithm,))


# fmt: off
@dataclass(frozen=True)
class Settings:
    algorithm: str = option("admm", str, "What the agents run.", choices=ALGORITHMS)
    engine: str = option(
        "process", str, "One process per bus, or one process with virtual time.",
        choices=("process", "sim"))
    model: str = option(
        "lindistflow", str, "The linear or the exact power flow.",
        choices=("lindistflow", "distflow"))
    seed: int = option(0, int, "Draws the case, placed inverters and faults.", at_least=0)
    tol: float = option(
        1e-3, float, "Mean setpoint error allowed, as a share of the mean rating.",
        metavar="X", above=0, at_most=1)
    max_rounds: int = option(100_000, int, "Give up after this many.", at_least=1, at_most=10**9)
    v_min_pu: float = option(
        DEFAULT_V_MIN_PU, float, "Lower limit, for buses without their own.",
        flag="v-min", metavar="PU", above=0, at_most=2)
    v_max_pu: float = option(
        DEFAULT_V_MAX_PU, float, "Upper limit, for buses without their own.",
        flag="v-max", metavar="PU", above=0, at_most=2)
    soft_limits: bool = option(False, bool, "If the limits cannot be met, break them least.")
    barrier: str = option(
        "neighbour", str, "Who must end a round before an agent starts the next.",
        choices=("neighbour", "global"))
    workers: int | None = option(None, int, "Share the buses among N processes.", at_least=1)

    rho_q: float | None = option(
        None, float, "ADMM's penalty on Q, in 1/V0².", metavar="X", above=0)
    rho_u: float | None = option(
        None, float, "ADMM's penalty on U, in 1/V0².", metavar="X", above=0)
    init: str | None = option(
        None, str, "Where ADMM starts.", choices=("zero", "no-control", "local", "nov-first"))
    paper_settings: bool = option(False, bool, "Use the paper's penalty, units and start.")
    alpha: float | None = option(None, float, "Dual ascent's step, in 1/V0².", metavar="X", above=0)
    staleness: int = option(
        10, int, "Rounds that admm-async may run ahead of a neighbour.", at_least=1, at_most=10**6)
    period_ms: float | None = option(
        None, float, "Time per round of admm-async.",
        flag="period", metavar="MS", at_least=0.001, at_most=HOUR_MS)
    warm_start: str | None = option(None, str, "Start from an earlier result.json.", metavar="FILE")

    q_price: float | None = option(
        None, float, "Price on |q| in kW per kvar, for inverters without their own.",
        metavar="X", at_least=0, at_most=1e3)
    max_inverters: int | None = option(
        None, int, "Use at most this many inverters per substation.", metavar="K", at_least=0)
    weight_changes: tuple[str, ...] = option(
        (), str, "After that round, that bus changes its voltage weight. May be repeated.",
        flag="weight-change", metavar="BUS:ROUND:KW", repeats=True)

    delay_ms: float = option(
        0.0, float, "Delay of every frame.",
        flag="delay", metavar="MS", at_least=0, at_most=HOUR_MS)
    jitter_ms: float = option(
        0.0, float, "The delay varies by up to this much.",
        flag="jitter", metavar="MS", at_least=0, at_most=HOUR_MS)
    drop: float = option(0.0, float, "Share of frames lost.", metavar="P", at_least=0, at_most=1)
    duplicate: float = option(
        0.0, float, "Share of frames that arrive twice.", metavar="P", at_least=0, at_most=1)
    corrupt: float = option(
        0.0, float, "Share of frames that arrive damaged.", metavar="P", at_least=0, at_most=1)
    faults: str | None = option(
        None, str, "Faults per link, bus and time window.", metavar="FILE.toml")
    restarts: int = option(3, int, "How often a process that dies is restarted.", at_least=0)
    peer_timeout_s: float | None = option(
        None, float, "Silence after which an agent is lost: 20 s, or more on slow links.",
        flag="peer-timeout", metavar="S", at_least=1, at_most=86_400)

    pv_share: float | None = option(
        None, float, "Place PV inverters on this share of the load buses.",
        metavar="P", at_least=0, at_most=1)
    pv_kw: float | None = option(
        None, float, "Real power of each placed inverter.", metavar="KW", at_least=0)
    inverter_kva: float | None = option(
        None, float, "Rating of each placed inverter.", metavar="KVA", above=0)
    rating_factor: float | None = option(
        None, float, "A missing rating, as a multiple of the PV power.", metavar="X", at_least=1)
    source_limits: bool = option(
        False, bool, "Keep the voltage limits of a pandapower or MATPOWER grid.")

    out: str | None = option(None, str, "Write the results to this folder.", metavar="DIR")
    dashboard: bool = option(False, bool, "Serve a live page while the run goes on.")
    dashboard_address: str = option(
        "127.0.0.1:0", str, "Where the live page listens; port 0 is any free one.",
        metavar="HOST:PORT")
    # fmt: on

    @property
    def algorithm_class(self) -> type[Algorithm]:
        return load_algorithm(self.algorithm)

    def changed(self) -> list[str]:
        """The names of the options that are not at their defaults."""
        return [each.name for each in fields(self) if getattr(self, each.name) != each.default]

    def flags(self) -> str:
        """The flags that give the same result, quoted for a shell."""
        words = []
        described = options_of(self)
        for name in (name for name in self.changed() if name not in OUTPUT_OPTIONS):
            flag, value = f"--{flag_of(name, described[name])}", getattr(self, name)
            for each in value if described[name].repeats else [value]:
                words += [flag] if each is True else [flag, str(each)]
        return shlex.join(words)

    def rules(self, typical_delay_s: float) -> Rules:
        return Rules(
            algorithm=self.algorithm,
            model=self.model,
            tol=self.tol,
            max_rounds=self.max_rounds,
            global_barrier=self.barrier == "global",
            rho_q=self.rho_q,
            rho_u=self.rho_u,
            init=self.init,
            paper_settings=self.paper_settings,
            alpha=self.alpha,
            soft_limits=self.soft_limits,
            staleness_rounds=self.staleness,
            period_s=self.period_ms / 1000 if self.period_ms else max(typical_delay_s, 0.001),
            max_inverters=self.max_inverters,
        )

    def refuse_conflicts(self) -> None:
        if conflicts := list(self._conflicts()):
            raise InputError.listing("options", conflicts)

    def _conflicts(self) -> Iterator[str]:
        algorithm, name = self.algorithm_class, self.algorithm
        if self.v_min_pu >= self.v_max_pu:
            yield f"--v-min {self.v_min_pu} must be below --v-max {self.v_max_pu}"
        if self.model not in algorithm.models:
            yield f"{name} cannot solve --model {self.model}; use --algorithm sweep"
        if self.soft_limits and not algorithm.detects_infeasibility:
            yield f"{name} has no --soft-limits; use --algorithm sweep"
        if self.barrier == "global" and not algorithm.synchronous:
            yield f"{name} runs without a barrier, so --barrier global does not apply"
        if self.workers and self.engine == "sim":
            yield "--workers is for --engine process; sim always runs in one process"
        described = options_of(self)
        for changed in self.changed():
            if not applies_to(changed, name):
                flag, users = flag_of(changed, described[changed]), _ONLY_FOR[changed]
                yield f"--{flag} is for {' and '.join(users)}, not {name}"
