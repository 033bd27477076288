"""One sentence on how the agents did against the best of the baselines."""

from collections.abc import Iterator, Mapping

from coordinator.report.style import amount, controller_name, duration
from coordinator.results.track import AS_BUILT, CENTRAL, ControllerResult
from scenarios.errors import counted

# A difference of energy below this share of the loss is none.
SAME_SHARE = 5e-4


def finding(controllers: Mapping[str, ControllerResult], algorithm: str) -> str:
    """The best baseline is the least outside the limits, and of those the least in loss."""
    baselines = {name: x for name, x in controllers.items() if name not in (algorithm, CENTRAL)}

    def rank(name: str) -> tuple[float, float, float]:
        each = baselines[name]
        # Of equals, the source as built is named last.
        lost_kwh = (each.loss_kwh + each.curtailed_kwh) * (1 + 1e-6 * (name == AS_BUILT))
        return each.outside_s, _depth_pu(each), lost_kwh

    name = min(baselines, key=rank)
    own, best = controllers[algorithm], baselines[name]
    better, worse = list(_advantages(own, best)), list(_advantages(best, own, are_agents=False))
    title = "the source as built" if name == AS_BUILT else controller_name(name)
    parts = [f"the agents {_listed(better)}"] if better else []
    parts += (
        [f"{'they' if better else 'the agents'} are WORSE in that they {_listed(worse)}"]
        if worse
        else []
    )
    return (
        f"Against the best baseline, {title}, {'; '.join(parts) or 'the agents do just as well'}."
    )


def _advantages(
    one: ControllerResult, other: ControllerResult, are_agents: bool = True
) -> Iterator[str]:
    """Where `one` is better than `other`, as what the agents do."""
    less, fewer = ("less", "fewer") if are_agents else ("more", "more")
    agents, baseline = (one, other) if are_agents else (other, one)
    noticed_kwh = SAME_SHARE * max(one.loss_kwh, other.loss_kwh)
    # A collapsed step is missing from the energies, so they cannot be compared.
    if not (one.collapsed_steps or other.collapsed_steps):
        if (kwh := other.loss_kwh - one.loss_kwh) > noticed_kwh:
            share = f" ({100 * kwh / baseline.loss_kwh:.1f} %)" if baseline.loss_kwh else ""
            yield f"lose {amount(kwh, 'kWh')} {less}{share}"
        if (kwh := (other.bought_kwh or 0.0) - (one.bought_kwh or 0.0)) > noticed_kwh:
            yield f"buy {amount(kwh, 'kWh')} {less}"
        if (kwh := other.curtailed_kwh - one.curtailed_kwh) > noticed_kwh:
            yield f"curtail {amount(kwh, 'kWh')} {less}"
    if other.outside_s > one.outside_s:
        spent = (
            f"are outside the limits for {duration(agents.outside_s)}"
            if agents.outside_s
            else "are never outside the limits"
        )
        yield f"{spent} (against {duration(baseline.outside_s) if baseline.outside_s else 'never'})"
    elif other.outside_s == one.outside_s and _depth_pu(other) > _depth_pu(one):
        own_pu, baseline_pu = _depth_pu(agents), _depth_pu(baseline)
        yield f"are outside the limits by up to {own_pu:.4f} pu (against {baseline_pu:.4f})"
    for noun, count in (
        ("tap step", other.tap_steps - one.tap_steps),
        ("capacitor switching", other.capacitor_switchings - one.capacitor_switchings),
    ):
        if count > 0:
            yield f"cause {counted(count, f'{fewer} {noun}')}"


def _depth_pu(totals: ControllerResult) -> float:
    return round(totals.worst_excess_pu, 4) if totals.outside_steps else 0.0


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
