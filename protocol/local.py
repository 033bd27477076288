"""All that one agent is told: its own bus, its neighbours' ids and the rules of the run.

Powers are in kW and kvar. A name that ends in `_sq` is a squared voltage, in per unit of its own
bus's nominal voltage, so that one set of equations serves every voltage level. With P and Q the
flows into the series impedance of the line that feeds a bus:

    v_sent = ratio_sq · v_parent                    an ideal transformer at the parent's end
    ℓ      = (P² + Q²) / v_sent
    v      = v_sent − 2(rP + xQ) + (r² + x²)ℓ
    P      = rℓ + p_net + (p_shunt + p_no_load)·v + Σ P_child
    Q      = xℓ + q_load − q + q_shunt·v + Σ Q_child
    loss   = Σ rℓ + p_no_load·v

LinDistFlow leaves out ℓ, takes the shunts at v = 1, and has the loss Σ r(P² + Q²) + p_no_load.
Either model minimises the loss plus Σ v_weight·((v − 1)/2)² + q_price·|q|.
Under curtailment, each kW that an inverter gives up adds to p_net and costs its curtail_price.
"""

import math
from collections.abc import Sequence
from operator import add
from typing import NamedTuple

from protocol.measurement import Measurement
from protocol.steppers import BALANCED_NETWORK, Stepper
from protocol.sums import total
from protocol.three_phase import Phases, Shares

NO_PARENT = -1
POLISH_AFTER_ROUNDS = 5000
NEVER = -1
# Where limits must be broken, a current's I²/I_max² − 1 counts this much beside a squared voltage.
CURRENT_WEIGHT = 0.1
# What can be wrong with a meter.
MISSING_READING, FROZEN, ABSURD = "missing", "frozen", "absurd"


class RatedEnd(NamedTuple):
    """A terminal of a rated line or transformer, or of one of several in parallel.

    Its current differs from the series current by what the branch's own admittance draws. With
    P + jQ flowing into the series impedance at v_sent, it is within its rating if

        (P + p_kw·v_sent)² + (Q + q_kvar·v_sent)² ≤ (share · s_max_kva)² · v_sent
    """

    share: float = 1.0
    p_kw: float = 0.0
    q_kvar: float = 0.0


class BusData(NamedTuple):
    """One bus's private data. A substation holds `v_set_pu` and has no line and no headroom."""

    name: str
    v_nom_kv: float
    v_set_pu: float
    r_pu_per_kw: float
    x_pu_per_kvar: float
    ratio_sq: float
    p_net_kw: float
    q_load_kvar: float
    p_shunt_kw: float
    p_no_load_kw: float
    q_shunt_kvar: float
    rating_kva: float
    headroom_kvar: float
    v_min_pu: float
    v_max_pu: float
    v_weight_kw: float = 0.0
    q_price_kw_per_kvar: float = 0.0
    # None where the feeder has no operating point at the present setpoints.
    measured: Measurement | None = None
    # The inverter's own reactive limits, where it has any besides its rating.
    q_min_kvar: float | None = None
    q_max_kvar: float | None = None
    # The inverter's available real power, which `p_net_kw` already counts, and its own price.
    p_pv_kw: float = 0.0
    curtail_price: float | None = None
    # The rating of the line from the parent. Without `rated_ends` it means ℓ ≤ s_max_kva².
    s_max_kva: float | None = None
    rated_ends: tuple[RatedEnd, ...] = ()
    # On a three-phase feeder, the branch and elements; the powers above are then only totals.
    phases: Phases | None = None
    # In `track`, what the inverter was set to while `measured` was taken.
    held_kvar: float = 0.0
    held_curtailed_kw: float = 0.0
    steppers: tuple[Stepper, ...] = ()  # those that its agent sets

    def changed_by(self, changes: Sequence[float]) -> "BusData":
        """The bus with these added to its network, as a `Stepper` gives them."""
        if phases := self.phases:
            return self._replace(
                phases=phases.with_network(list(map(add, phases.network, changes)))
            )
        pairs = zip(BALANCED_NETWORK, changes, strict=False)
        return self._replace(**{name: getattr(self, name) + change for name, change in pairs})

    @property
    def q_range_kvar(self) -> tuple[float, float]:
        """The lowest and highest setpoint: the inverter's limits, cut to its headroom."""
        headroom = self.headroom_kvar
        low = -headroom if self.q_min_kvar is None else self.q_min_kvar
        high = headroom if self.q_max_kvar is None else self.q_max_kvar
        return max(-headroom, min(headroom, low)), max(-headroom, min(headroom, high))

    @property
    def p_linear_kw(self) -> float:
        """The real power that the bus draws in LinDistFlow."""
        return self.p_net_kw + self.p_shunt_kw + self.p_no_load_kw

    @property
    def q_linear_kvar(self) -> float:
        """The reactive power that the bus draws in LinDistFlow, before its inverter."""
        return self.q_load_kvar + self.q_shunt_kvar

    @property
    def local_setpoint_kvar(self) -> float:
        """The paper's local policy: cover the bus's own reactive load as far as possible."""
        return total(each.clip(each.q_load_kvar) for each in self.control_data)

    @property
    def local_shares(self) -> Shares:
        """The local policy for each of `inverter_data`."""
        return tuple((0.0, each.local_setpoint_kvar) for each in self.inverter_data)

    def clip_curtailment(self, kw: float) -> float:
        """The nearest amount that the inverter can give up. NaN counts as 0."""
        return min(kw, self.p_pv_kw) if kw > 0.0 else 0.0

    def curtailed_by(self, kw: float) -> "BusData":
        """The same bus with its inverter giving this much less, which widens its headroom."""
        if not (kw := self.clip_curtailment(kw)):
            return self
        p_kw = self.p_pv_kw - kw
        headroom = math.sqrt(max(self.rating_kva**2 - p_kw**2, 0.0))
        return self._replace(p_net_kw=self.p_net_kw + kw, p_pv_kw=p_kw, headroom_kvar=headroom)

    @property
    def inverter_data(self) -> tuple["BusData", ...]:
        """The `control_data` of a three-phase bus, and nothing for a balanced one."""
        return tuple(each for each in self.control_data if each is not self)

    @property
    def control_data(self) -> tuple["BusData", ...]:
        """The bus itself or, on three phases, each inverter as a bus with its share of the load."""
        if not (phases := self.phases):
            return (self,)
        return tuple(
            self._replace(
                name=each.device.name,
                q_load_kvar=phases.load_beside_kvar(each),
                rating_kva=each.rating_kva,
                headroom_kvar=each.headroom_kvar,
                q_min_kvar=each.q_min_kvar,
                q_max_kvar=each.q_max_kvar,
                p_pv_kw=each.available_kw,
                phases=None,
            )
            for each in phases.inverters
        )

    def clip_shares(self, shares: Shares) -> Shares:
        """The nearest that each of `inverter_data` can hold."""
        return tuple(map(BusData.clip_share, self.inverter_data, shares))

    def clip_share(self, share: tuple[float, float]) -> tuple[float, float]:
        """The nearest curtailed kW and kvar that the inverter can hold together."""
        kw, q_kvar = share
        return self.clip_curtailment(kw), self.curtailed_by(kw).clip(q_kvar)

    def clip(self, q_kvar: float) -> float:
        """The nearest setpoint that the inverter can hold. NaN counts as 0."""
        headroom = self.headroom_kvar
        if self.q_min_kvar is None and self.q_max_kvar is None and -headroom <= q_kvar <= headroom:
            return q_kvar + 0.0
        low, high = self.q_range_kvar
        return max(low, min(high, q_kvar if q_kvar == q_kvar else 0.0)) + 0.0


class Rules(NamedTuple):
    """The options that every agent of a run shares. None lets the agents derive a value."""

    algorithm: str = "admm"
    model: str = "lindistflow"
    tol: float = 1e-3
    max_rounds: int = 100_000
    global_barrier: bool = False
    rho_q: float | None = None
    rho_u: float | None = None
    init: str | None = None
    paper_settings: bool = False
    alpha: float | None = None
    soft_limits: bool = False
    staleness_rounds: int = 10
    period_s: float = 0.001
    max_inverters: int | None = None
    stop: str = "exact"
    polish_after: int | None = None  # a number of rounds, or NEVER
    curtail: bool = False
    curtail_price: float = 1.0
    hold_ratings: bool = False
    feedback: bool = False
    noise_pu: float = 0.0  # the accuracy of a bus's own voltage meter, as a standard deviation
    parameters: tuple[tuple[str, str], ...] = ()  # the method's own, by name and as text
    is_online: bool = False  # the method is a controller
    sets_positions: bool = False  # some bus may have `steppers`
    objective: str = "loss"  # or `energy`, which also counts what the loads draw
    keeps_history: bool = True  # otherwise samples only show progress, and can be few

    @property
    def own_tuning(self) -> bool:
        """The user has fixed the method's parameters, and so wants to see it as it is."""
        return self.paper_settings or (self.rho_q, self.rho_u, self.alpha) != (None, None, None)

    def polish_round(self, usual_rounds: int = POLISH_AFTER_ROUNDS) -> int:
        """The round after which the sweep takes over, or NEVER."""
        if self.polish_after is not None:
            return self.polish_after
        if self.own_tuning or self.stop != "exact":
            return NEVER
        return min(usual_rounds, self.max_rounds // 2) or NEVER


class WeightChange(NamedTuple):
    """A bus's private decision to weigh its voltage anew once a round has ended."""

    after_round: int
    v_weight_kw: float


class AgentSpec(NamedTuple):
    """What an agent starts from. An id is a bus's row in the feeder, and serves as its address."""

    bus_id: int
    parent_id: int
    child_ids: tuple[int, ...]
    bus: BusData
    rules: Rules
    weight_changes: tuple[WeightChange, ...] = ()
    # What this bus's algorithm remembered at the end of an earlier run, for a warm start.
    memory: tuple[float, ...] = ()
    # After these rounds the agent waits for the coordinator, whose fault plan may crash it.
    crash_rounds: tuple[int, ...] = ()

    @property
    def needs_numpy(self) -> bool:
        return self.bus.phases is not None

    @property
    def neighbour_ids(self) -> tuple[int, ...]:
        return self.child_ids if self.parent_id == NO_PARENT else (self.parent_id, *self.child_ids)
