"""`varmesh flow` and `varmesh convert`."""

import math
from pathlib import Path
from typing import Any

import click

from coordinator.config.settings import FEEDER_OPTIONS
from scenarios.feeder import Feeder
from varmesh.cli.flags import GroupedCommand, json_flag, settings_flags


@click.command(cls=GroupedCommand)
@click.argument("source")
@settings_flags(only=FEEDER_OPTIONS)
@json_flag
def flow(source: str, as_json: bool, **options: Any) -> None:
    """The exact power flow of a feeder as it is given."""
    from coordinator.results.result import to_json
    from scenarios.three_phase.powerflow import ThreePhaseFlow
    from varmesh import api

    feeder = _load(source, options)
    state = api.flow(feeder)
    phased = state if isinstance(state, ThreePhaseFlow) else None
    percents = [] if state.loading_percent is None else state.loading_percent.tolist()
    loadings = {place: percent for place, percent in enumerate(percents) if not math.isnan(percent)}
    if as_json:
        buses = [
            {"bus": bus.name, "q_kvar": bus.q_set_kvar, "v_pu": v_pu}
            for bus, v_pu in zip(feeder.buses, state.v_pu.tolist(), strict=True)
        ]
        totals: dict[str, Any] = {
            "loss_kw": state.loss_kw,
            "v_min_pu": state.v_min_pu,
            "v_max_pu": state.v_max_pu,
        }
        for place, row in enumerate(buses):
            row["loading_percent"] = loadings.get(place)
        totals["max_loading_percent"] = max(loadings.values(), default=None)
        document = {**totals, "notes": feeder.notes, "buses": buses}
        document |= {"nodes": phased.nodes, "inverters": phased.inverters} if phased else {}
        click.echo(to_json(document).encode(), nl=False)
        return
    places, v_pu = [f"bus {bus.name!r}" for bus in feeder.buses], state.v_pu
    if phased:
        places, v_pu = [f"node {node.label}" for node in phased.held_nodes], phased.held_pu
    click.echo(f"{feeder.name}, {len(feeder):,} buses: loss {state.loss_kw:.4f} kW")
    click.echo(f"lowest voltage  {state.v_min_pu:.5f} pu at {places[v_pu.argmin()]}")
    click.echo(f"highest voltage {state.v_max_pu:.5f} pu at {places[v_pu.argmax()]}")
    if loadings:
        bus_id = max(loadings, key=loadings.__getitem__)
        line = f"the line to bus {feeder.buses[bus_id].name!r}"
        verdict = ", which is overloaded" if loadings[bus_id] > 100.01 else ""
        click.echo(f"highest loading {loadings[bus_id]:.1f} % on {line}{verdict}")
    if phased and (worst := phased.worst_unbalance):
        click.echo(f"worst unbalance {worst[1]:.3f} % at bus {worst[0]!r}")


@click.command(cls=GroupedCommand)
@click.argument("source")
@click.argument("out", metavar="OUT.csv", type=click.Path(path_type=Path))
@settings_flags(only=FEEDER_OPTIONS)
def convert(source: str, out: Path, **options: Any) -> None:
    """Write any source as a feeder table."""
    from scenarios.formats.table import table_content
    from scenarios.outputs import OutputFile

    feeder = _load(source, options)
    # The table is the user's to edit from now on.
    OutputFile(out, feeder.files, remember=False).write(table_content(feeder, out))
    click.echo(f"Wrote {len(feeder):,} buses to {out}", err=True)


def _load(source: str, options: dict[str, Any]) -> Feeder:
    from varmesh import api

    feeder = api.load(source, **options)
    for note in feeder.notes:
        click.echo(f"Note: {note}", err=True)
    return feeder
