"""A bus as `admm-online` sees it: phases that each hang from one of the parent's nodes."""

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from protocol.local import NO_PARENT, BusData
from protocol.measurement import Measurement
from protocol.sums import total
from protocol.three_phase import GROUND, Matrix, MonitoredVoltage, Phases, Span

# An entry of a branch's ratios that is below this is rounding.
LEAST_RATIO = 0.02
# A mutual resistance counts as this much reactance. A phase learns late what the others have done
# to its voltage, so with half as much they chase one another.
MUTUAL_FACTOR = 2.0
_TO_GROUND = (MonitoredVoltage(Span(0, GROUND), 1.0),)


class Sensed(NamedTuple):
    """What one phase's meter comes to. U is a squared voltage less 1."""

    u: float  # to ground
    u_parent: float
    held_u: float  # of the voltage that the limits hold
    flow_kvar: float  # into the branch
    rise: float  # as in `Site`, from the impedances on record
    slope: float  # as in `LocalProblem`
    relay_pu: tuple[float, float, float] | None
    error_u: float = 0.0  # how far `u` is from what the parent's and the record lead to
    drop_u: float = 0.0  # the most that a flow of this size can drop
    p_slope: float = 0.0  # the branch's loss for each further kW on this phase
    mutual_u: Sequence[float] = ()  # how far each other phase drops for a kvar on this one


class Wiring:
    """The phases of one bus. A balanced bus has one.

    A bus is a *root* if its voltage does not follow from its parent's phase by phase. It then
    takes the voltage behind its own impedance as given, and any flow as free.
    """

    def __init__(self, bus: BusData, has_parent: bool) -> None:
        phases = bus.phases
        self._monitored = phases.gauges if phases else _TO_GROUND
        self.nodes = [each.span.start for each in self._monitored]
        z, a = [[complex(bus.r_pu_per_kw, bus.x_pu_per_kvar)]], [[complex(bus.ratio_sq**0.5)]]
        if phases:
            z, a = _rows(phases.z, len(phases.nodes)), _rows(phases.a, len(phases.nodes))
        self._z, self._is_balanced = z, phases is None
        feeding = [_feeding(a[node]) for node in self.nodes]
        self.is_root = not has_parent or any(len(each) != 1 for each in feeding)
        self.parent_nodes = tuple(0 if self.is_root else each[0] for each in feeding)
        self.ratios = [
            1.0 if self.is_root else abs(a[node][up]) ** 2
            for node, up in zip(self.nodes, self.parent_nodes, strict=True)
        ]
        own = [phases.z_positive if phases and self.is_root else z[i][i] for i in self.nodes]
        # A phase's current returns by the neutral, where that is a node of its own.
        others = [
            i for i, x in enumerate(phases.nodes if phases else ()) if x and i not in self.nodes
        ]
        self._neutral = back = others[0] if len(others) == 1 and not self.is_root else GROUND
        loops = [
            each if back == GROUND else each - z[node][back] - z[back][node] + z[back][back]
            for each, node in zip(own, self.nodes, strict=True)
        ]
        self.r = [max(each.real, 0.0) if has_parent else 0.0 for each in loops]
        self.x = [each.imag for each in own]
        # For each phase's current, the impedance by which it lowers the other phases.
        by_neutral = [0j if back == GROUND else row[back] for row in z]
        self._mutual = [
            [0j if k == i or self.is_root else z[k][i] - by_neutral[k] for k in self.nodes]
            for i in self.nodes
        ]
        # What moves the voltages when a phase's kvar change. In a cable it is mostly mutual.
        self.x_all = [
            math.hypot(x, *(MUTUAL_FACTOR * each.real for each in row))
            for x, row in zip(self.x, self._mutual, strict=True)
        ]
        # Each inverter's phases, by their places in `nodes`.
        self.inverters = [[0]] if bus.rating_kva and not phases else []
        self._legs: list[tuple[Span, ...]] = []
        for inverter in phases.inverters if phases else ():
            ends = {end for leg in inverter.device.legs for end in leg}
            self._legs.append(inverter.device.legs)
            self.inverters.append([i for i, node in enumerate(self.nodes) if node in ends])

    def real_shares(self, inverter: int, measured: Measurement) -> list[float]:
        """The kW that an inverter's kvar gives to each of its phases, by moving it between them."""
        volts, legs = _volts(measured), self._legs[inverter]
        shares = dict.fromkeys((self.nodes[place] for place in self.inverters[inverter]), 0.0)
        for start, end in (leg for leg in legs if leg.start in shares and leg.end in shares):
            moved = (volts[start] / (volts[start] - volts[end] or 1.0)).imag / len(legs)
            shares[start], shares[end] = shares[start] - moved, shares[end] + moved
        return list(shares.values())

    def sense(self, measured: Measurement) -> list[Sensed]:
        if self._is_balanced:
            return [self._sense_balanced(measured)]
        readings = measured.phases
        volts = _volts(measured)
        kva = [complex(each.p_kw, each.q_kvar) for each in readings]
        amps = [(s / v).conjugate() if v else 0j for s, v in zip(kva, volts, strict=True)]
        # Only the total is measured at the parent's end, so the phases share what the branch takes.
        squares = [abs(amps[node]) ** 2 + 1e-12 for node in self.nodes]
        taken_kvar = (measured.q_kvar - total(each.imag for each in kva)) / (total(squares) or 1.0)
        sensed = []
        for i, ((node, end), scale) in enumerate(self._monitored):
            v, row, back = volts[node], self._z[node], self._neutral
            flow_kvar = kva[node].imag + taken_kvar * squares[i]
            u, relay_pu = abs(v) ** 2 - 1.0, readings[node].relay_pu
            held_u = abs(scale * (v - (0.0 if end == GROUND else volts[end]))) ** 2 - 1.0
            rise = 2.0 * self.x[i] * flow_kvar
            if self.is_root:
                sensed.append(Sensed(held_u, held_u + rise, held_u, flow_kvar, 0.0, 0.0, relay_pu))
                continue
            drop = lossy = 0j
            for z, j in zip(row, amps, strict=True):
                drop, lossy = drop + z * j, lossy + z.real * j
            rise += self.ratios[i] + u - abs(v + drop) ** 2
            for z, j in zip(self._z[back], amps, strict=True) if back != GROUND else ():
                lossy -= z.real * j
            # The loss is Re Jᴴ·R·J, and a kvar adds −j/conj(V) to the phase's current.
            across = v - (0.0 if back == GROUND else volts[back])
            by_kva = 2.0 * lossy / across if across else 0j
            slope = (2.0 * self.r[i] * amps[node] / v - by_kva).imag if v else 0.0
            u_parent = measured.parent_phases_pu[self.parent_nodes[i]] ** 2 - 1.0
            error_u = u - self.ratios[i] * u_parent + 2.0 * self.x[i] * flow_kvar - rise
            own = u, u_parent, held_u, flow_kvar, rise, slope, relay_pu
            mutual = zip(self._mutual[i], self.nodes, strict=True)
            mutual_u = [2.0 * (z * (volts[k] / v).conjugate()).imag for z, k in mutual] if v else ()
            drop_u = 2.0 * abs(row[node] * amps[node])
            sensed.append(Sensed(*own, error_u, drop_u, by_kva.real, mutual_u))
        return sensed

    def _sense_balanced(self, measured: Measurement) -> Sensed:
        p_kw, flow_kvar, v_pu, parent_pu, phases = measured[:5]
        u, rise = v_pu * v_pu - 1.0, self.ratios[0] - 1.0 - 2.0 * self.r[0] * p_kw
        u_parent, r, x = parent_pu * parent_pu - 1.0, self.r[0], self.x[0]
        error_u = u - self.ratios[0] * u_parent + 2.0 * x * flow_kvar - rise
        drop_u = 2.0 * math.hypot(r, x) * math.hypot(p_kw, flow_kvar)
        return Sensed(u, u_parent, u, flow_kvar, rise, 0.0, phases[0].relay_pu, error_u, drop_u)


def unserved_connections(buses: Sequence[BusData], parent_ids: Sequence[int]) -> Iterator[str]:
    """Each transformer past the substation's that mixes phases, and has inverters behind it."""
    has_inverters = [False] * len(buses)
    for bus_id in (i for i, bus in enumerate(buses) if bus.rating_kva):
        while bus_id != NO_PARENT and not has_inverters[bus_id]:
            has_inverters[bus_id], bus_id = True, parent_ids[bus_id]
    for bus_id, (bus, parent_id) in enumerate(zip(buses, parent_ids, strict=True)):
        if parent_id == NO_PARENT or not (bus.phases and has_inverters[bus_id]):
            continue
        if Wiring(bus, True).is_root and not _is_substation(buses, parent_ids, parent_id):
            yield f"{_connection(bus.phases)} to bus {bus.name!r}"


def _is_substation(buses: Sequence[BusData], parent_ids: Sequence[int], bus_id: int) -> bool:
    """Whether nothing is fed on the way to this bus, past the source's own."""
    while (above_id := parent_ids[bus_id]) != NO_PARENT:
        phases = buses[bus_id].phases
        if (phases and (phases.loads or phases.inverters)) or parent_ids.count(above_id) > 1:
            return False
        bus_id = above_id
    return True


def _connection(phases: Phases) -> str:
    names = ", ".join(dict.fromkeys(each.name for each in phases.ratings)) or "the transformer"
    is_ungrounded = any(each.span.end != GROUND for each in phases.gauges)
    is_delta = len(phases.gauges) == 3 or is_ungrounded
    return f"the {'delta' if is_delta else 'phase-to-phase'} winding of {names}"


def _volts(measured: Measurement) -> list[complex]:
    return [cmath.rect(each.v_pu, math.radians(each.angle_deg)) for each in measured.phases]


def _rows(matrix: Matrix, count: int) -> list[list[complex]]:
    values = list(map(complex, matrix[::2], matrix[1::2])) or [0j] * count * count
    width = len(values) // count
    return [values[row * width : (row + 1) * width] for row in range(count)]


def _feeding(ratios: Sequence[complex]) -> list[int]:
    return [node for node, ratio in enumerate(ratios) if abs(ratio) > LEAST_RATIO]
