"""A feeder as numpy arrays in depth-first order, where sums along the tree are cumulative sums."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from protocol.local import NO_PARENT, BusData, RatedEnd

Vector = NDArray[np.float64]
Phasors = NDArray[np.complex128]


class FeederArrays:
    """Indexed by position, in which each bus is followed at once by all that it feeds."""

    def __init__(
        self, data: Sequence[BusData], parent_ids: Sequence[int], depth_first_ids: Sequence[int]
    ) -> None:
        count = len(data)
        self.bus_ids = np.array(depth_first_ids, dtype=np.intp)
        self.positions = np.argsort(self.bus_ids)
        positions = self.positions.tolist()
        self.buses = [data[bus_id] for bus_id in depth_first_ids]
        self.parents: list[int] = [
            NO_PARENT if parent_ids[bus_id] == NO_PARENT else positions[parent_ids[bus_id]]
            for bus_id in depth_first_ids
        ]

        ends = list(range(1, count + 1))
        for position in reversed(range(count)):
            parent = self.parents[position]
            if parent != NO_PARENT and ends[parent] < ends[position]:
                ends[parent] = ends[position]
        self._subtree_ends = np.array(ends, dtype=np.intp)

        v_idle_sq: list[float] = []
        for bus, parent in zip(self.buses, self.parents, strict=True):
            fed = parent != NO_PARENT
            v_idle_sq.append(v_idle_sq[parent] * bus.ratio_sq if fed else bus.v_set_pu**2)
        # The voltages that the substations and taps give when nothing flows.
        self.v_idle_sq = np.array(v_idle_sq)

        self.r = np.array([bus.r_pu_per_kw for bus in self.buses])
        self.x = np.array([bus.x_pu_per_kvar for bus in self.buses])
        self.p_net_kw = np.array([bus.p_net_kw for bus in self.buses])
        self.q_load_kvar = np.array([bus.q_load_kvar for bus in self.buses])
        self.p_no_load_kw = np.array([bus.p_no_load_kw for bus in self.buses])
        self.p_shunt_kw = np.array([bus.p_shunt_kw for bus in self.buses]) + self.p_no_load_kw
        self.q_shunt_kvar = np.array([bus.q_shunt_kvar for bus in self.buses])

        self.limits_pu = np.array([(bus.v_min_pu, bus.v_max_pu) for bus in self.buses]).T
        self.limits_pu[:, np.equal(self.parents, NO_PARENT)] = [[-np.inf], [np.inf]]
        ends_of_lines = [
            (position, end.share * bus.s_max_kva, end.p_kw, end.q_kvar)
            for position, bus in enumerate(self.buses)
            if bus.s_max_kva is not None
            for end in bus.rated_ends or (RatedEnd(),)
        ]
        # One row for each: its line's position, its rating, and what it draws at 1 pu.
        self.rated_ends = np.array(ends_of_lines).reshape(-1, 4)

    def curtailed_to(self, p_kw: Sequence[float] | Vector) -> "FeederArrays":
        """The same feeder with each inverter giving this real power, which is in bus order."""
        available_kw = np.array([bus.p_pv_kw for bus in self.buses])
        given_kw = np.asarray(p_kw, dtype=np.float64)[self.bus_ids]
        fed = np.array(self.parents) != NO_PARENT
        curtailed = copy.copy(self)
        curtailed.p_net_kw = self.p_net_kw + np.where(fed, available_kw - given_kw, 0.0)
        return curtailed

    def towards(self, other: "FeederArrays", share: float) -> "FeederArrays":
        """This share of the way to the powers and voltages of another moment of the feeder."""
        moved = copy.copy(self)
        for name in ("p_net_kw", "q_load_kvar", "p_shunt_kw", "q_shunt_kvar", "v_idle_sq"):
            own = getattr(self, name)
            setattr(moved, name, own + share * (getattr(other, name) - own))
        return moved

    def subtree_sums(self, values: Vector) -> Vector:
        """For each bus, the sum over itself and all that it feeds."""
        running = np.zeros(len(values) + 1)
        values.cumsum(out=running[1:])
        return running[self._subtree_ends] - running[:-1]

    def voltages_sq(self, drops_sq: Vector) -> Vector:
        """Squared voltages, given how far each line lowers them."""
        shares = drops_sq / self.v_idle_sq
        # A line's drop counts from its own position to the end of its subtree.
        leaving = np.bincount(self._subtree_ends, shares, minlength=len(shares) + 1)[:-1]
        v_sq: Vector = self.v_idle_sq * (1.0 - (shares - leaving).cumsum())
        return v_sq
