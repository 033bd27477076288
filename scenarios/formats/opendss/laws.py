"""OpenDSS's models of loads and generators, as power against voltage, piece by piece.

Each holds only between the element's own Vminpu and Vmaxpu. Outside them it is an impedance or,
for a load on its way down to Vlowpu, a current that falls in a straight line.
"""

from protocol.three_phase import Piece, Term
from scenarios.formats.opendss.records import Converter

Law = tuple[Piece, ...]
# A sum of coefficient·u^exponent, by exponent.
Curve = dict[float, float]

POWER: Curve = {0.0: 1.0}
CURRENT: Curve = {1.0: 1.0}
IMPEDANCE: Curve = {2.0: 1.0}


def load_law(load: Converter) -> Law | None:
    low, bottom, top = load.numbers["vlowpu"], load.v_min_pu, load.v_max_pu
    # Each is the curve below Vminpu, within the range, and above it.
    impedance = IMPEDANCE, IMPEDANCE, IMPEDANCE
    power = _falling(low, bottom, 1.0 / bottom if bottom else 0.0), POWER, _through(top, 1.0)
    current = _falling(low, bottom, 1.0), CURRENT, _through(top, top)
    firm = _through(bottom, 1.0), POWER, _through(top, 1.0)
    z_p, i_p, p_p, z_q, i_q, p_q, cutoff = load.zipv if load.model == 8 else [0.0] * 7

    def within(exponent: float) -> tuple[Curve, ...]:
        return power[0], {exponent: 1.0}, power[2]

    def mixed(*weights: float) -> tuple[Curve, ...]:
        return tuple(
            _sum(weights, curves) for curves in zip(impedance, current, power, strict=True)
        )

    models = {
        1: (power, power),
        2: (impedance, impedance),
        3: (power, within(2.0)),
        4: (within(load.numbers["cvrwatts"]), within(load.numbers["cvrvars"])),
        5: (current, current),
        6: (firm, (IMPEDANCE, POWER, IMPEDANCE)),
        7: (firm, impedance),
        8: (mixed(z_p, i_p, p_p), mixed(z_q, i_q, p_q)),
    }
    if load.as_admittance:
        return (_piece(0.0, IMPEDANCE, IMPEDANCE),)
    if load.model not in models:
        return None
    pieces = [_piece(0.0, IMPEDANCE, {2.0: load.numbers["kvar_below_vlow"]})]
    if cutoff > low:
        pieces.append(Piece(low, ()))
    starts = (max(low, cutoff, start) for start in (low, bottom, top))
    for start, p, q in zip(starts, *models[load.model], strict=True):
        pieces.append(_piece(start, p, q))
    return _tidy(pieces)


def generator_law(unit: Converter) -> Law | None:
    """For a generator, a storage unit or a PV system."""
    bottom, top = unit.v_min_pu, unit.v_max_pu
    generator = unit.name.lower().startswith("generator.")
    # Outside its range OpenDSS takes a third of any delta's admittance, even of a single phase's.
    share = 1.0 / 3.0 if unit.delta and unit.phases == 1 else 1.0
    if unit.numbers.get("limitcurrent"):
        bottom /= share**0.5
        top = max(top, bottom)
    impedance = {2.0: share}
    if unit.as_admittance:
        return (_piece(0.0, impedance, impedance),)
    power = _through(bottom, share), POWER, _through(top, share)
    limited = {1.0: 1.0 / bottom} if bottom else POWER, POWER, POWER
    models = {1: (power, power), 2: ((impedance,) * 3,) * 2}
    if unit.numbers.get("limitcurrent"):
        models[1] = limited, limited
    if generator:
        models[3] = ((POWER,) * 3,) * 2
        models[4] = power, (impedance, POWER, impedance)
        models[5] = power, (impedance,) * 3
        models[7] = limited, limited
    if unit.model not in models or (unit.numbers["balanced"] and unit.phases == 3):
        return None
    curves = zip((0.0, bottom, top), *models[unit.model], strict=True)
    return _tidy([_piece(start, p, q) for start, p, q in curves])


def _through(u: float, power: float) -> Curve:
    """The impedance that draws this power at this voltage."""
    return {2.0: power / (u * u)} if u else IMPEDANCE


def _falling(low: float, bottom: float, current: float) -> Curve:
    """The power of a current that runs from `current` at `bottom` to the impedance's at `low`."""
    slope = (current - low) / (bottom - low) if bottom > low else 1.0
    return {1.0: low * (1.0 - slope), 2.0: slope}


def _sum(weights: tuple[float, ...], curves: tuple[Curve, ...]) -> Curve:
    total: Curve = {}
    for weight, curve in zip(weights, curves, strict=True):
        for exponent, coefficient in curve.items():
            total[exponent] = total.get(exponent, 0.0) + weight * coefficient
    return total


def _piece(above: float, p: Curve, q: Curve) -> Piece:
    terms = (
        Term(p.get(exponent, 0.0), q.get(exponent, 0.0), exponent) for exponent in sorted({*p, *q})
    )
    return Piece(above, tuple(term for term in terms if term.p or term.q))


def _tidy(pieces: list[Piece]) -> Law:
    """Without the pieces that have no width, or that repeat the one before."""
    kept: list[Piece] = []
    for piece in pieces:
        if kept and piece.above <= kept[-1].above:
            piece = piece._replace(above=kept.pop().above)
        if not kept or piece.terms != kept[-1].terms:
            kept.append(piece)
    return tuple(kept)
