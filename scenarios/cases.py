"""The seven test feeders of Šulc, Backhaus and Chertkov: chains with randomly drawn loads."""

import random
from typing import NamedTuple

from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder

V_NOM_KV = 7.2
R_OHM = 0.0825  # 0.25 km of 0.33 Ω/km
X_OHM = 0.095  # 0.25 km of 0.38 Ω/km


class PaperCase(NamedTuple):
    """A row of the paper's table. The substation comes on top of `load_count` buses."""

    load_count: int
    pv_share: float
    p_load_max_kw: float
    p_pv_kw: float
    s_inverter_kva: float
    q_per_p_range: tuple[float, float] = (0.25, 0.25)


PAPER_CASES = {
    1: PaperCase(100, 1.0, 4.0, 1.0, 1.1),
    2: PaperCase(100, 0.5, 4.0, 1.0, 1.1),
    3: PaperCase(250, 0.5, 2.5, 1.0, 2.2),
    4: PaperCase(250, 0.5, 1.0, 2.0, 2.2),
    5: PaperCase(150, 0.85, 4.0, 0.9, 1.1, (0.01, 1.0)),
    6: PaperCase(200, 1.0, 3.75, 0.0, 2.2),
    7: PaperCase(150, 0.7, 2.0, 7.0, 10.0, (0.0, 1.0)),
}


def paper_case(number: int, seed: int = 0) -> Feeder:
    """One draw of a case's loads and of the buses that have PV."""
    if number not in PAPER_CASES:
        raise InputError(f"case{number}: the paper's cases are case1 to case{len(PAPER_CASES)}")
    case = PAPER_CASES[number]
    rng = random.Random(f"case {number}, seed {seed}")
    load_ids = range(1, case.load_count + 1)
    pv_ids = set(rng.sample(load_ids, round(case.pv_share * case.load_count)))
    buses = [Bus("0", v_nom_kv=V_NOM_KV)]
    for bus_id in load_ids:
        p_load_kw = rng.uniform(0.0, case.p_load_max_kw)
        buses.append(
            Bus(
                name=str(bus_id),
                parent=str(bus_id - 1),
                r_ohm=R_OHM,
                x_ohm=X_OHM,
                p_load_kw=round(p_load_kw, 6),
                q_load_kvar=round(p_load_kw * rng.uniform(*case.q_per_p_range), 6),
                p_pv_kw=case.p_pv_kw if bus_id in pv_ids else 0.0,
                s_inverter_kva=case.s_inverter_kva if bus_id in pv_ids else 0.0,
            )
        )
    return Feeder(tuple(buses), f"case{number}")
