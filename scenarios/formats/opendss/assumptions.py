"""The commands that add to a circuit what the options assume: ratings, and placed PV."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from scenarios.feeder import Bus, Feeder
from scenarios.formats.opendss.records import Circuit, Converter, quoted
from scenarios.placement import place_inverters
from scenarios.reading import ReadOptions
from scenarios.three_phase.feeder import ThreePhaseFeeder

# Placed inverters keep their power whatever the voltage, as those of a balanced feeder do.
PLACED = "irradiance=1 kvar=0 %cutin=0 %cutout=0 vminpu=0.5 vmaxpu=1.5"
# OpenDSS's powers come back with a little rounding.
SAME_POWER = 1.0 + 1e-9


def assumed(
    feeder: ThreePhaseFeeder, circuit: Circuit, reading: ReadOptions
) -> tuple[list[str], list[str]]:
    """The commands, and the notes on them."""
    commands: list[str] = []
    notes = []
    unrated = [x for x in feeder.inverters if x.rating_kva <= SAME_POWER * x.available_kw]
    if reading.sets_ratings and unrated:
        by_name = {each.name: each for each in circuit.converters}
        for each in unrated:
            kva = reading.assumed_rating_kva(each.rating_kva) or each.rating_kva
            commands += _rated_anew(by_name[f"PVSystem.{each.device.name}"], kva)
        notes.append(reading.rating_note(len(unrated)))
    placed = place_inverters(Feeder(feeder.buses), reading)
    new = {b.name: b for b, old in zip(placed.buses, feeder.buses, strict=True) if b is not old}
    commands += _beside_loads(circuit.converters, new)
    return commands, [*notes, *placed.notes]


def _rated_anew(pv: Converter, kva: float) -> Iterator[str]:
    """Give a PV system more kVA, for reactive power alone.

    It still clips at its old rating, and what the script states per kVA keeps its size. OpenDSS
    raises kvarMax along with kVA unless the script has set it.
    """
    numbers, old_kva = pv.numbers, pv.numbers["kva"]
    share = old_kva / kva
    edit = f"edit {quoted(pv.name)} kva={kva!r}"
    edit += f" %pmpp={min(numbers['%pmpp'], 100.0 * old_kva / numbers['pmpp'])!r}"
    edit += f" %cutin={share * numbers['%cutin']!r} %cutout={share * numbers['%cutout']!r}"
    if pv.efficiency:
        curve, (loadings, efficiencies) = f"varmesh_{pv.name.partition('.')[2]}", pv.efficiency
        points = f"xarray={[share * x for x in loadings]} yarray={efficiencies}"
        yield f"new {quoted(f'XYCurve.{curve}')} npts={len(loadings)} {points}"
        edit += f" effcurve={quoted(curve)}"
    yield edit


def _beside_loads(converters: Sequence[Converter], buses: dict[str, Bus]) -> Iterator[str]:
    """Share out each bus's PV among its loads, by their size, on their own phases."""
    loads = [x for x in converters if x.name.startswith("Load.") and x.buses[0] in buses]
    loads = [load for load in loads if load.p_kw > 0.0 and any(load.closed[0][: load.phases])]
    total_kw: dict[str, float] = defaultdict(float)
    for load in loads:
        total_kw[load.buses[0]] += load.p_kw
    taken = {each.name for each in converters}
    for load in loads:
        bus = buses[load.buses[0]]
        share, name = load.p_kw / total_kw[bus.name], f"PVSystem.pv_{load.name.partition('.')[2]}"
        while name in taken:
            name += "_"
        taken.add(name)
        nodes = ".".join(map(str, [bus.name, *load.nodes[0]])).removesuffix(".0")
        kva = share * bus.s_inverter_kva
        yield (
            f"new {quoted(name)} phases={load.phases} conn={'delta' if load.delta else 'wye'} "
            f"bus1={quoted(nodes)} kv={load.kv!r} pmpp={share * bus.p_pv_kw!r} kva={kva!r} "
            f"kvarmax={kva!r} kvarmaxabs={kva!r} {PLACED}"
        )
