"""Time to the exact optimum: `sweep --model distflow` in `sim` against pandapower's `runopp`.

Each starts from its own model of the feeder in memory and ends with the setpoints. Imports, reading
the feeder and varmesh's central check are left out.
"""

import gc
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import pandapower as pp

import varmesh
from benchmarks.support import DATA, medians, table
from benchmarks.synthetic import random_tree
from coordinator.config.problem import pose_problem
from coordinator.runtime.session import Session, open_engine
from protocol.control import Status
from scenarios.feeder import DEFAULT_V_MAX_PU, DEFAULT_V_MIN_PU, Feeder
from scenarios.powerflow import exact_flow

AGREEMENT = 1e-4  # of the loss


class Timing(NamedTuple):
    wall_s: float
    loss_kw: float  # by the exact power flow at the setpoints that were found


def measure(repeats: int) -> str:
    feeders = varmesh.load("case6"), varmesh.load(DATA / "tree300.csv"), random_tree(2000)
    compare(random_tree(10), 1)  # since both import modules at their first call
    header = ("feeder", "buses", "`sweep`, s", "`runopp`, s", "ratio")
    return table(header, [compare(feeder, repeats) for feeder in feeders])


def compare(feeder: Feeder, repeats: int) -> list[str]:
    net = to_pandapower(feeder)
    sweep, runopp = map(
        Timing._make,
        medians(
            repeats,
            lambda: timed(feeder, lambda: by_sweep(feeder)),
            lambda: timed(feeder, lambda: by_runopp(net)),
        ),
    )
    if abs(sweep.loss_kw / runopp.loss_kw - 1.0) > AGREEMENT:
        raise RuntimeError(f"{feeder.name}: the optima differ: {sweep} against {runopp}")
    times = f"{sweep.wall_s:.2f}", f"{runopp.wall_s:.2f}", f"{runopp.wall_s / sweep.wall_s:.1f}"
    return [feeder.name, f"{len(feeder):,}", *times]


def timed(feeder: Feeder, solve: Callable[[], list[float]]) -> Timing:
    gc.collect()  # so that neither pays for the other's garbage
    began_s = time.perf_counter()
    q_kvar = solve()
    wall_s = time.perf_counter() - began_s
    return Timing(wall_s, exact_flow(feeder, q_kvar).loss_kw)


def by_sweep(feeder: Feeder) -> list[float]:
    problem = pose_problem(feeder, {"algorithm": "sweep", "model": "distflow", "engine": "sim"})
    with Session(problem, open_engine(problem)) as session:
        solve = session.solve()
    if solve.status != Status.CONVERGED:
        raise RuntimeError(f"{feeder.name}: sweep ended as {solve.status}")
    return solve.setpoints.q_kvar


def by_runopp(net: Any) -> list[float]:
    pp.runopp(net, numba=False)
    injected_kvar = 1000.0 * net.res_sgen.q_mvar.groupby(net.sgen.bus).sum()
    return list(injected_kvar.reindex(net.bus.index, fill_value=0.0))


def to_pandapower(feeder: Feeder) -> Any:
    """A feeder of plain lines. All real powers are fixed, so the least import is the least loss."""
    buses, data, (root,) = feeder.buses, feeder.local_data, feeder.substation_ids
    fed = [i for i in range(len(feeder)) if i != root]
    inverters = [i for i in fed if data[i].rating_kva]
    net = pp.create_empty_network()
    limits = {"min_vm_pu": DEFAULT_V_MIN_PU, "max_vm_pu": DEFAULT_V_MAX_PU}
    pp.create_buses(net, len(feeder), data[root].v_nom_kv, **limits)
    pp.create_poly_cost(net, pp.create_ext_grid(net, root), "ext_grid", cp1_eur_per_mw=1000.0)
    pp.create_lines_from_parameters(
        net,
        [feeder.parent_ids[i] for i in fed],
        fed,
        length_km=1.0,
        r_ohm_per_km=[buses[i].r_ohm for i in fed],
        x_ohm_per_km=[buses[i].x_ohm for i in fed],
        c_nf_per_km=0.0,
        max_i_ka=1000.0,
    )
    pp.create_loads(
        net,
        fed,
        p_mw=[data[i].p_net_kw / 1000.0 for i in fed],
        q_mvar=[data[i].q_load_kvar / 1000.0 for i in fed],
    )
    pp.create_sgens(
        net,
        inverters,
        p_mw=0.0,
        min_p_mw=0.0,
        max_p_mw=0.0,
        min_q_mvar=[-data[i].headroom_kvar / 1000.0 for i in inverters],
        max_q_mvar=[data[i].headroom_kvar / 1000.0 for i in inverters],
        controllable=True,
    )
    return net
