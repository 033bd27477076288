"""`varmesh flow` and `varmesh convert`."""

from pathlib import Path
from typing import Any

import click

from coordinator.config.settings import FEEDER_OPTIONS
from scenarios.feeder import Feeder
from varmesh.cli.flags import GroupedCommand, json_flag, settings_flags


@click.command(
    cls=GroupedCommand, usual="kv loads substation pv-share rating-factor open-loops at seed json"
)
@click.argument("source")
@settings_flags(only=FEEDER_OPTIONS)
@json_flag
def flow(source: str, as_json: bool, **options: Any) -> None:
    """The exact power flow of a feeder as it is given."""
    from coordinator.results.result import to_json
    from scenarios.records import OVERLOADED_PERCENT
    from varmesh import api

    feeder = _load(source, options)
    state = api.flow(feeder)
    if as_json:
        rated = state.loading_percent
        percents = [None] * len(feeder) if rated is None else rated.tolist()
        buses = [
            {"bus": bus.name, "q_kvar": bus.q_set_kvar, "v_pu": v_pu, "loading_percent": percent}
            for bus, v_pu, percent in zip(feeder.buses, state.v_pu.tolist(), percents, strict=True)
        ]
        totals = ("loss_kw", "v_min_pu", "v_max_pu", "max_loading_percent")
        document = {name: getattr(state, name) for name in totals}
        document |= {"notes": feeder.notes, "buses": buses}
        document |= {"nodes": state.nodes, "inverters": state.inverters} if state.nodes else {}
        click.echo(to_json(document).encode(), nl=False)
        return
    lowest, highest = map(
        state.held_label, (int(state.held_pu.argmin()), int(state.held_pu.argmax()))
    )
    click.echo(f"{feeder.name}, {len(feeder):,} buses: loss {state.loss_kw:.4f} kW")
    click.echo(f"lowest voltage  {state.v_min_pu:.5f} pu at {lowest}")
    click.echo(f"highest voltage {state.v_max_pu:.5f} pu at {highest}")
    if fullest := max(state.loadings, key=lambda each: each.percent, default=None):
        line = f"the line to bus {feeder.buses[fullest.bus_id].name!r}"
        verdict = ", which is overloaded" if fullest.percent > OVERLOADED_PERCENT else ""
        click.echo(f"highest loading {fullest.percent:.1f} % on {line}{verdict}")
    if worst := state.worst_unbalance:
        click.echo(f"worst unbalance {worst[1]:.3f} % at bus {worst[0]!r}")


@click.command(
    cls=GroupedCommand, usual="kv loads substation pv-share rating-factor open-loops at seed"
)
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
