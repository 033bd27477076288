"""The block of a bus on a three-phase feeder. docs/internals/sweep.md has the equations."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate, islice

import numpy as np

from agents.algorithms.sweep import tuning
from agents.algorithms.sweep.block import Block, Margin, Numbers, kva_of
from agents.algorithms.sweep.inverter import Inverter
from agents.algorithms.sweep.knob import Knob
from agents.algorithms.sweep.three_phase import legs
from agents.algorithms.sweep.three_phase.maps import Array, Maps
from protocol.local import CURRENT_WEIGHT, BusData, Rules
from protocol.steppers import TAP
from protocol.sums import total
from protocol.three_phase import Phases

# About what a subtree's full power lowers the voltage by. It puts an error of current in pu.
USUAL_DROP_PU = 0.1


class ThreePhaseBlock(Block):
    """The margins are each control's, then the lower voltages', the upper and the currents'.

    A message spans the parent's voltages and prices. Going up, it is the Schur complement's upper
    triangle and the present current, or a gradient. Going down, it is their values or their step.
    """

    def __init__(self, bus: BusData, phases: Phases, rules: Rules, choices: Numbers = ()) -> None:
        """`choices` are the positions of the inverters that are to give no kvar."""
        self._choices = choices
        self._knobs = [Knob(bus, each) for each in bus.steppers]
        slopes = [phases.with_network(each.slopes) for each in self._knobs]
        self._counts_loads = rules.objective == "energy"
        self._phases = phases
        self._maps = Maps(phases, rules.hold_ratings, slopes, self._counts_loads)
        self._inverters = [
            Inverter(
                each._replace(q_min_kvar=0.0, q_max_kvar=0.0) if i in choices else each, rules, pv
            )
            for i, (each, pv) in enumerate(zip(bus.inverter_data, phases.inverters, strict=True))
        ]
        self._controls = [*self._inverters, *self._knobs]
        self._passive = (*phases.loads, *phases.fixed)
        self._outer = 2 * self._maps.parent_size
        self._point = np.zeros(len(self._maps.quadratic))

        # A limit's margin is level + sign·|x|², for the pair x of `Maps.limited` that it reads.
        count = len(phases.gauges)
        currents = len(self._maps.limited) // 2 - count
        reads = [*range(count), *range(count + currents)]
        self._limited = self._maps.limited.reshape(-1, 2, len(self._point))[reads]
        self._counts = count, count, currents
        self._signs = np.repeat([1.0, -1.0, -CURRENT_WEIGHT], self._counts)
        self.hold(bus.v_min_pu, bus.v_max_pu)
        self._firsts = [0, *accumulate(each.margin_count for each in self._controls)]
        self._weigh(1.0)
        self.size_kva = bus.rating_kva + total(kva_of(x.p_kw, x.q_kvar) for x in self._passive)

    def stake_kw(self, subtree_kva: float) -> float:
        self._weigh(max(subtree_kva, 1.0))
        loss_kw = self._phases.r_pu_per_kw * subtree_kva**2
        return loss_kw + total(each.stake_kw for each in self._controls)

    def _weigh(self, subtree_kva: float) -> None:
        self._subtree_kva = subtree_kva
        for each in self._knobs:
            each.weight_kva = subtree_kva if each.stepper.kind == TAP else each.span
        self.margins = [
            *(Margin(x.rating_kva) for x in self._inverters for _ in range(x.margin_count)),
            *(bound for each in self._knobs for bound in each.bounds),
            *[Margin()] * len(self._limited),
        ]
        self.rating_kva = total(each.rating_kva for each in self._inverters if each.margin_count)
        self.rating_kva += total(each.weight_kva for each in self._knobs if each.margin_count)

    def hold(self, v_min_pu: float, v_max_pu: float) -> None:
        self._levels = np.repeat([-(v_min_pu**2), v_max_pu**2, CURRENT_WEIGHT], self._counts)

    def recall(self, memory: Numbers) -> bool:
        inner = len(self._point) - self._outer
        if len(memory) != inner + 3 * len(self._inverters) + len(self._knobs):
            return False
        self._point[self._outer :] = memory[:inner]
        for index, each in enumerate(self._inverters):
            curtailed_kw, q_kvar, spent_kvar = memory[inner + 3 * index :][:3]
            each.go_to(each.available_kw - curtailed_kw, q_kvar, spent_kvar)
        for knob, level in zip(reversed(self._knobs), reversed(memory), strict=False):
            knob.go_to_level(level)
        return True

    def remember(self) -> Numbers:
        own = ((x.available_kw - x.p, x.q, x.spent) for x in self._inverters)
        numbers = (number for each in own for number in each)
        return (*self._point[self._outer :].tolist(), *numbers, *self.levels())

    def levels(self) -> Sequence[float]:
        return [each.level for each in self._knobs]

    def costs_kw(self) -> tuple[float, float]:
        unpriced = np.where(self._maps.prices, 0.0, self._point)
        loss_kw = float(unpriced @ self._turned("quadratic") @ unpriced) / 2.0
        cost_kw = loss_kw + total(each.cost_kw for each in self._controls)
        across = iter((self._maps.legs @ unpriced).view(complex).tolist()[::2])
        for device in self._passive if self._counts_loads else ():
            for w in islice(across, len(device.legs)):
                by_p, by_q = legs.admittances(device, w)
                cost_kw += (device.p_kw * by_p[0] + device.q_kvar * by_q[0]).real * abs(w) ** 2
        return cost_kw, loss_kw

    def _turned(self, name: str) -> Array:
        """One of the maps, with the knobs where they stand."""
        matrix: Array = getattr(self._maps, name)
        for knob, own in zip(self._knobs, self._maps.by_knob, strict=True):
            matrix = matrix + knob.q * getattr(own, name)
        return matrix

    def _shift_error(self) -> Array:
        pairs = zip(self._knobs, self._maps.by_knob, strict=True)
        error: Array = (self._maps.shift - sum(x.q * own.shift for x, own in pairs)) @ self._point
        return error

    def start(self, above: Numbers, warm: bool) -> Numbers:
        source = self._phases.source
        self._point[: self._outer] = above or (*source, *[0.0] * len(source))
        if not warm:
            self._point[self._outer :] = 0.0
            for each in self._controls:
                each.go_to_start()
        if self._knobs:
            self._point -= self._maps.shift.T @ self._shift_error()
        return tuple((self._maps.handed @ self._point).tolist())

    def linearise(self, below: Sequence[Numbers]) -> Sequence[float]:
        maps, point = self._maps, self._point
        self._hessian = self._turned("quadratic").copy()
        self._gradient, unbalanced = self._hessian @ point, self._turned("unbalanced") @ point
        self._prices: list[float] = []
        self._price_rows = maps.legs[:0]
        if len(maps.legs):
            unbalanced += self._add_legs()[-maps.own_size :]
        for own in maps.by_knob:
            # A knob has the two prices of an inverter, and no real power.
            row = -own.quadratic @ point
            self._prices += 0.0, float(row @ point) / 2.0
            self._price_rows = np.vstack([self._price_rows, 0.0 * row, row])
        if below:
            summed = np.array(below).sum(axis=0) if len(below) > 1 else np.array(below[0])
            children = summed[_triangle(2 * maps.own_size)[1]]
            self._hessian += maps.handed.T @ children @ maps.handed
            unbalanced += summed[-maps.own_size :]
        self.mismatch_pu = USUAL_DROP_PU * max(map(abs, unbalanced.tolist())) / self._subtree_kva
        if self._knobs:
            self.mismatch_pu = max(self.mismatch_pu, float(abs(self._shift_error()).max()))
        self.undecided = sum(each.asks_too_much for each in self._inverters)

        pairs = self._limited @ point
        signed = self._signs[:, None] * pairs
        self._slopes: Array = 2.0 * (signed[:, None, :] @ self._limited)[:, 0]
        limits = self._levels + (signed * pairs).sum(axis=1)
        return [*(g for each in self._controls for g in each.margins()), *limits.tolist()]

    def _add_legs(self) -> Array:
        """Add their terms, and find each inverter's prices. Returns the terms' gradient."""
        rows = self._maps.legs
        pairs = iter((rows @ self._point).view(complex).tolist())
        first: list[float] = []
        second: list[legs.Rows] = []
        drawing = [(device, device.p_kw, device.q_kvar, False) for device in self._passive]
        for source, each in zip(self._phases.inverters, self._inverters, strict=True):
            drawing.append((source.device, -each.p, -each.q, True))
        price_rows = np.zeros((2 * len(self._inverters), len(rows)))
        for device, p_kw, q_kvar, controlled in drawing:
            at = len(self._prices)
            self._prices += [0.0, 0.0] * controlled
            for _ in device.legs:
                w, price = next(pairs), next(pairs)
                by_p, by_q = per_unit = legs.admittances(device, w, not self._counts_loads)
                for row, jet in enumerate(per_unit if controlled else (), start=at):
                    self._prices[row] += (price.conjugate() * jet[0] * w).real
                    price_rows[row, len(first) : len(first) + 4] = legs.gradient(jet, w, price)
                value, slope, bend, corner = (
                    p_kw * a + q_kvar * b for a, b in zip(by_p, by_q, strict=True)
                )
                first += legs.gradient((value, slope, bend, corner), w, price)
                second.append(legs.hessian((value, slope, bend, corner), w, price))
        by_leg = np.array(second) @ rows.reshape(len(second), 4, -1)
        self._hessian += rows.T @ by_leg.reshape(rows.shape)
        self._price_rows = price_rows @ rows
        gradient: Array = np.array(first) @ rows
        self._gradient += gradient
        return gradient

    def factorise(
        self, prices: Sequence[float], stiffness: Sequence[float], damping: float
    ) -> Numbers:
        maps, outer, slopes, at = self._maps, self._outer, self._slopes, self._firsts[-1]
        bends = (-2.0 * self._signs * prices[at:])[:, None, None] * self._limited
        size = len(self._point)
        hessian = self._hessian + self._limited.reshape(-1, size).T @ bends.reshape(-1, size)
        hessian += (slopes.T * stiffness[at:]) @ slopes
        for index, each in enumerate(self._controls):
            first, rows = self._firsts[index], self._price_rows[2 * index : 2 * index + 2]
            each.factorise(prices[first:], stiffness[first:], damping)
            a_pp, a_pq, a_qq = each.compliance
            hessian -= rows.T @ np.array(((a_pp, a_pq), (a_pq, a_qq))) @ rows

        # The gradient is linear in the children's, the limits' aims and the inverters' answers.
        self._effects = np.concatenate((maps.handed, slopes, self._price_rows))
        pivot = hessian[outer:, outer:]
        known = np.concatenate((hessian[:outer], self._gradient[None], self._effects)).T
        try:
            self._solved = solved = np.linalg.solve(pivot, -known[outer:])
            self.negative_eigenvalues = _count_negative(pivot) - maps.equation_count
        except np.linalg.LinAlgError:
            raise ArithmeticError("a singular block") from None
        reduced = known[:outer] + hessian[:outer, outer:] @ solved
        self._reduced = reduced[:, outer:]
        if self._phases.source:
            return ()
        schur = reduced[:, :outer]
        triangle = 0.5 * (schur + schur.T)[_triangle(outer)[0]]
        return (*triangle.tolist(), *(self._turned("drawn") @ self._point).tolist())

    def reduce(self, below: Sequence[Numbers], aims: Sequence[float]) -> Numbers:
        children = map(total, zip(*below, strict=True)) if below else [0.0] * len(self._maps.handed)
        weights = [1.0, *children, *(-aim for aim in aims[self._firsts[-1] :])]
        for index, each in enumerate(self._controls):
            pi, lam = self._prices[2 * index : 2 * index + 2]
            d_p, d_q = each.answer(pi, lam, aims[self._firsts[index] :])
            weights += -d_p, -d_q
        self._weights = weights
        return tuple((self._reduced @ weights).tolist())

    def substitute(self, above: Numbers) -> tuple[Numbers, Sequence[float]]:
        above = above or (0.0,) * self._outer
        self._step = np.concatenate((above, self._solved @ (*above, *self._weights)))
        effects = (self._effects @ self._step).tolist()
        handed = len(self._maps.handed)
        end = handed + len(self._slopes)
        d_margins: list[float] = []
        for index, each in enumerate(self._controls):
            d_margins += each.substitute(*effects[end + 2 * index :][:2])
        self.moved_kva = total(each.moved_kva for each in self._controls)
        longest_sq = max(map(abs, effects[handed : handed + len(self._phases.gauges)]), default=0.0)
        self.longest_step = tuning.LONGEST_V_STEP / max(longest_sq, tuning.LONGEST_V_STEP)
        return tuple(effects[:handed]), d_margins + effects[handed:end]

    def move(self, length: float) -> None:
        self._point += length * self._step
        for each in self._controls:
            each.move(length)

    def decide(self) -> Numbers:
        return (*self._choices, *(i for i, x in enumerate(self._inverters) if x.asks_too_much))

    def setpoints(self) -> Sequence[tuple[float, float]]:
        return [each.setpoint() for each in self._inverters]


def _count_negative(matrix: Array) -> int:
    # Scaling keeps the signs, and keeps small eigenvalues from drowning in a stiff limit's.
    scale = np.abs(matrix).max(axis=0) ** -0.5
    return int(np.searchsorted(np.linalg.eigvalsh(matrix * scale * scale[:, None]), 0.0))


@cache
def _triangle(size: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Where the upper triangle lies in a symmetric matrix, and where each entry lies in it."""
    upper = np.triu_indices(size)
    places = np.zeros((size, size), dtype=np.intp)
    places[upper] = places[upper[::-1]] = np.arange(len(upper[0]))
    return upper, places
