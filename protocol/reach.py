"""How far the inverters can move a bus's voltage, and the limits that follow from that.

Behind a stiff source, or on a branch without inverters, a voltage can be a hair outside its limits
whatever the setpoints. That must neither make the problem infeasible nor spend the inverters on it.
So a voltage whose reach is under the check's tolerance may use that tolerance.

    swing = the bus's own + Σ swing_child           summed up the tree
    reach = reach_parent + |r|·swing_kw + |x|·swing_kvar        summed down it
"""

from protocol.local import BusData

# The check's tolerance on a voltage, and what is used of it. The rest is room for rounding.
UNMOVABLE_PU, ALLOWANCE_PU = 1e-4, 0.99e-4


def swing_of(bus: BusData, curtail: bool) -> tuple[float, float]:
    """Half the range of the bus's real power in kW, and of its reactive power in kvar.

    On three phases it is that of one phase.
    """
    kw, kvar = 0.0, 0.0
    for each, legs in zip(bus.control_data, _per_phase(bus)[1], strict=True):
        most_kw = each.p_pv_kw if curtail else 0.0
        low, high = each.curtailed_by(most_kw).q_range_kvar
        kw, kvar = kw + most_kw / 2.0 / legs, kvar + (high - low) / 2.0 / legs
    return kw, kvar


def line_reach_pu(bus: BusData, swing_kw: float, swing_kvar: float) -> float:
    """What the line that feeds the bus adds to the reach, for this swing of its subtree."""
    z = _per_phase(bus)[0]
    return abs(z.real) * swing_kw + abs(z.imag) * swing_kvar


def _per_phase(bus: BusData) -> tuple[complex, list[int]]:
    """The impedance of the bus's line, and over how many phases each control spreads its power."""
    if bus.phases:
        return bus.phases.z_positive, [len(each.device.legs) for each in bus.phases.inverters]
    return complex(bus.r_pu_per_kw, bus.x_pu_per_kvar), [1]


def as_held(bus: BusData, reach_pu: float) -> BusData:
    """The bus with the voltage limits that are held at this reach."""
    if reach_pu > UNMOVABLE_PU:
        return bus
    return bus._replace(v_min_pu=bus.v_min_pu - ALLOWANCE_PU, v_max_pu=bus.v_max_pu + ALLOWANCE_PU)
