"""What each option and input needs, and what each algorithm, feeder and command offers.

Everything that is refused for not going together is a row of `NEEDS`. No row looks at a name.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from agents.algorithm import Algorithm, IterativeAlgorithm
from agents.algorithms import ALGORITHMS
from coordinator.config.fault_plan import FaultPlan
from coordinator.config.options import flag_of
from coordinator.config.profile_settings import PlantSettings
from coordinator.config.settings import AGENTS, OPTIONS, Settings, applies_to
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.files import suggest
from scenarios.mesh import no_agent

_BALANCED = "{flag} is for balanced feeders"
_NO_OPTION = "{algorithm} has no {flag}; use --algorithm sweep"
_CHANGED = "needs the script, whose loads or PV were changed after loading"
_NOT_FOR_TRACK = "{flag} is not for track: "

# Who asks, for what, and the refusal without it. An option asks when it is not at its default.
# fmt: off
NEEDS = (
    ("controller", "track", "{algorithm} is a controller, which needs a grid that answers; use "
     "varmesh track"),
    ("warm_up_s", "controller", "--warm-up is for controllers, such as admm-online"),
    *((option, "algorithm", "{flag} is for algorithms that end; {algorithm} is a controller")
      for option in ("tol", "max_rounds")),
    ("feedback", "algorithm", "--feedback is for algorithms; {algorithm} always reads its meter"),
    ("trips", "track", "[[trip]] faults are for track, since a single solve has no time"),
    ("trips", "its source", "a [[trip]] " + _CHANGED),
    ("three phases", "solves three phases", "{algorithm} rests on the balanced equations; three "
     "phases need the sweep, or a policy that needs no model"),
    ("three phases", "checked with limits",
     "{algorithm} ignores the voltage limits, and three phases are only checked with them"),
    ("three phases", "exact model",
     "lindistflow is a balanced model; three phases need --model distflow"),
    ("limits", "room", "--v-min {v_min_pu} must be below --v-max {v_max_pu}"),
    ("model", "solves it", "{algorithm} cannot solve --model {model}; use --algorithm sweep"),
    ("soft_limits", "softens limits", _NO_OPTION),
    ("barrier", "in step", "{algorithm} runs without a barrier, so {flag} global does not apply"),
    ("workers", "processes", "{flag} is for --engine process; sim always runs in one process"),
    ("no_arrays", "sim", "{flag} is for --engine sim; in processes each agent runs its own rounds"),
    ("stop", "can stop so", "{algorithm} defines no `residuals`, which {flag} residuals needs"),
    ("polish_after", "exact test", "{flag} needs --stop exact, not {stop}"),
    ("polish_after", "rounds left", "{flag} must be below --max-rounds, which is {max_rounds}"),
    ("curtail_price", "curtailment", "{flag} needs --curtail"),
    *(row for option in ("curtail", "hold_ratings") for row in (
        (option, "curtails", _NO_OPTION),
        (option, "exact model", "{flag} needs --model distflow, not {model}"),
        (option, "all inverters",
         "--max-inverters chooses by voltages and loss alone, so it has no {flag}"))),
    *(row for option in ("taps", "capacitors", "objective") for row in (
        (option, "sets positions", "{algorithm} has no {flag} {value}; use --algorithm sweep"),
        (option, "exact model", "{flag} {value} needs --model distflow, not {model}"),
        (option, "all inverters",
         "--max-inverters chooses by voltages and loss alone, so it has no {flag} {value}"))),
    ("switch_price_kwh", "steppers", "--switch-price needs --taps agents or --capacitors agents"),
    ("max_inverters", "balanced", _BALANCED),
    ("max_inverters", "run", _NOT_FOR_TRACK + "it chooses inverters for a single operating point"),
    ("weight_changes", "balanced", _BALANCED),
    ("weight_changes", "run", _NOT_FOR_TRACK + "it counts the rounds of a single solve"),
    ("warm_start", "run", _NOT_FOR_TRACK + "each step starts from the one before it"),
    *((asker, "weighs preferences", "{algorithm} cannot weigh voltages or price inverters; use "
       "--algorithm admm or sweep") for asker in ("q_price", "weight_changes", "preferences")),
    ("feedback", "holds limits", "--feedback corrects the voltage limits, which {algorithm} "
     "ignores; use --algorithm admm or sweep"),
    ("feedback", "balanced", "--feedback is for balanced feeders, and this one has three phases"),
    ("plant", "balanced", "--plant is for balanced feeders; a script is its own plant"),
    ("plant", "scaled by a profile", "--plant has no shapes or controls to follow, so it goes with "
     "neither --day nor the source's own taps or capacitors"),
    ("model_error", "its source", "--model-error " + _CHANGED),
    ("own controls", "track", "--taps own and --capacitors own are for track; a single moment has "
     "them where they settled"),
    ("own controls", "its source", "--taps own or --capacitors own " + _CHANGED),
    ("day", "shapes", "--day follows the source's own shapes or time series, and it has none; "
     "give a --profile, or leave --day out for a cloudy day"),
    ("at", "run", _NOT_FOR_TRACK + "--day follows the shapes over time"),
    ("burst_frames", "loss", "{flag} needs --drop, whose losses it bunches"),
    ("trace_links", "a trace", "{flag} needs --trace"),
    ("lies", "beliefs of kvar", "a [[lie]] adds to `q_kvar`, and a message in the `beliefs` of "
     "{algorithm} has no such field"),
    ("meters", "track", "[[meter]] faults are for track, since a single solve reads no meter"),
    ("lies", "beliefs", "a [[lie]] falsifies a belief about reactive power, and with --curtail, "
     "--hold-ratings, --taps agents or three phases the agents send none"),
)
# fmt: on
NOT_IN_TRACK = tuple(asker for asker, need, _ in NEEDS if need == "run")


class Request(NamedTuple):
    """All that has to go together."""

    settings: Settings
    feeder: Feeder  # as it was read
    faults: FaultPlan
    plant: PlantSettings | None  # None outside a track


def refuse_conflicts(request: Request, only: Collection[str] | None = None) -> None:
    """Raise InputError for all that is refused, or for `only` these options."""
    if refused := {k: x for k, x in refusals(request).items() if only is None or k in only}:
        of_feeder = refused.keys() & {"three phases", "preferences", "day"}
        source = request.feeder.name if of_feeder else "options"
        raise InputError.listing(source, list(dict.fromkeys(refused.values())))


def refusals(request: Request) -> dict[str, str]:
    """The first refusal of each option or input that asks for more than is offered."""
    settings, asking, offered = request.settings, _asking(request), _offered(request)
    found = dict(_for_other_algorithms(settings))
    for asker, need, refusal in NEEDS:
        if asking.get(asker) and not offered[need]:
            flag = f"--{flag_of(asker, OPTIONS[asker])}" if asker in OPTIONS else ""
            found.setdefault(
                asker, refusal.format(flag=flag, value=asking[asker], **vars(settings))
            )
    feeder = request.feeder
    for cause in settings.algorithm_class.cannot_serve(feeder.local_data, feeder.parent_ids):
        found.setdefault("three phases", cause)
    for cause in _wrong_parameters(settings):
        found.setdefault("parameters", cause)
    for name in settings.trace_links:
        if name not in feeder.ids or feeder.ids[name] in feeder.substation_ids:
            cause = f"no line feeds a bus {name!r:.60}{suggest(name, set(feeder.ids) - {name})}"
            found.setdefault("trace_links", f"--trace-link: {cause}")
        elif feeder.ids[name] in feeder.merged_ids:
            found.setdefault("trace_links", f"--trace-link: {no_agent(name)}")
    return found


def _asking(request: Request) -> dict[str, object]:
    settings, feeder, faults, plant = request
    return dict.fromkeys(settings.changed(), True) | {
        "limits": True,
        "model": True,
        "q_price": settings.q_price,
        "preferences": any(bus.v_weight_kw or bus.q_price_kw_per_kvar for bus in feeder.buses),
        "three phases": feeder.three_phase,
        "at": feeder.reading.at,
        "own controls": "own" in (settings.taps, settings.capacitors),
        "plant": plant and plant.plant is not None,
        **{name: plant and getattr(plant, name) for name in ("feedback", "model_error", "day")},
        "warm_up_s": plant and plant.warm_up_s is not None,
        "controller": settings.is_online,
        **{name: getattr(settings, name) == AGENTS and AGENTS for name in ("taps", "capacitors")},
        "objective": settings.objective == "energy" and settings.objective,
        "switch_price_kwh": plant and plant.switch_price_kwh is not None,
        "trips": faults.trips,
        "meters": faults.meters,
        "lies": faults.lies,
    }


def _offered(request: Request) -> dict[str, bool]:
    (settings, feeder, _, plant), kind = request, request.settings.algorithm_class
    balanced, iterative = not _asking(request)["three phases"], issubclass(kind, IterativeAlgorithm)
    model_free = not (iterative or (kind.optimises and kind.models))
    exact = "distflow" in kind.models and not iterative
    has_controls = feeder.net is not None or "own" in (settings.taps, settings.capacitors)
    extended = settings.curtail or settings.hold_ratings or bool(settings.chosen_kinds)
    polish_round = settings.polish_after if isinstance(settings.polish_after, int) else 0
    return {
        # By the algorithm. Three phases and curtailment have rows that cover their model.
        "solves it": model_free or settings.model in kind.models or extended or not balanced,
        "solves three phases": model_free or exact,
        "checked with limits": kind.holds_limits or not kind.optimises,
        "softens limits": kind.has_soft_limits,
        "controller": settings.is_online,
        "algorithm": not settings.is_online,
        "in step": kind.synchronous,
        "can stop so": settings.stop != "residuals"
        or getattr(kind, "residuals", None) is not Algorithm.residuals,
        "sets positions": kind.sets_positions and not settings.is_online,
        "steppers": bool(settings.chosen_kinds),
        "curtails": kind.curtails,
        "weighs preferences": kind.weighs_preferences or not kind.optimises,
        "holds limits": kind.optimises and kind.holds_limits,
        # By the feeder and the command.
        "balanced": balanced,
        "shapes": feeder.shapes is not None,
        "its source": balanced or feeder.origin is not None,
        "scaled by a profile": not (
            plant and (plant.day or (plant.acting(settings) and has_controls))
        ),
        "beliefs": settings.is_online or (balanced and not extended),
        "beliefs of kvar": all("q_kvar" in getattr(x, "__annotations__", ()) for x in kind.beliefs),
        "run": plant is None,
        "track": plant is not None,
        # By other options.
        "exact model": settings.model == "distflow",
        "room": settings.v_min_pu < settings.v_max_pu,
        "processes": settings.engine != "sim",
        "sim": settings.engine == "sim",
        "exact test": not polish_round or settings.stop == "exact",
        "rounds left": polish_round < settings.max_rounds,
        "loss": settings.drop > 0.0,
        "a trace": bool(settings.trace),
        "curtailment": settings.curtail,
        "all inverters": settings.max_inverters is None,
    }


def _wrong_parameters(settings: Settings) -> Iterator[str]:
    declared = settings.algorithm_class.declared_parameters()
    for name, text in settings.parameter_texts.items():
        if name not in declared:
            known = "".join(f"\n  {k}={x.default}: {x.help}" for k, x in declared.items())
            others = f"; it has these:{known}" if known else ", nor any other"
            yield f"--set: {settings.algorithm} has no parameter {name!r:.60}{others}"
            continue
        try:
            declared[name].parsed(text)
        except ValueError as cause:
            yield f"--set: {name} {cause}"


def _for_other_algorithms(settings: Settings) -> Iterator[tuple[str, str]]:
    for name in settings.changed():
        if not applies_to(name, settings.algorithm):
            users = [each for each in ALGORITHMS if applies_to(name, each)]
            if name in IterativeAlgorithm.takes_options:
                users.append("any other IterativeAlgorithm")
            flag = flag_of(name, OPTIONS[name])
            yield name, f"--{flag} is for {' and '.join(users)}, not {settings.algorithm}"
