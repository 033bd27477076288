"""Runs whose answers are frozen: every algorithm, on both kinds of feeder, in `run` and `track`.

python -m tests.golden.cases renew     writes tests/data/golden, after a deliberate change
python -m tests.golden.cases whole     prints every value, for comparing two checkouts
"""

import json
import sys

import varmesh
from tests.support import BARAN_WU, DATA, MIXED_FAULTS

GOLDEN = DATA / "golden"
TREE, SUNNY, HAMLET = DATA / "tree300.csv", DATA / "sunny60-rated.csv", DATA / "opendss/hamlet.dss"
CURTAIL = {"curtail": True, "hold_ratings": True}
NOON = {"hours": "12-13", "step_s": 900}
FEEDBACK = {"model": "distflow", "model_error": 0.1, "noise": 1e-4, "feedback": True}
GRADIENT = "examples.gradient:Gradient"
LATE = {"hours": "12-12:01", "step_s": 15, "delay_ms": 20}


def lost(bus):
    return {"faults": {"crash": [{"bus": bus, "at_round": 4}]}}


RUNS = {
    "admm": (TREE, {}),
    "admm-polished": (TREE, {"polish_after": 20, "q_price": 1e-4}),
    "admm-nov": (BARAN_WU, {"algorithm": "admm-nov"}),
    "admm-async-faults": (BARAN_WU, {"algorithm": "admm-async", **MIXED_FAULTS}),
    "admm-lost-agent": (BARAN_WU, lost("9")),
    "dual-ascent": (TREE, {"algorithm": "dual-ascent", "max_rounds": 200}),
    "plug-in": (TREE, {"algorithm": GRADIENT, "max_rounds": 40}),
    "local": (SUNNY, {"algorithm": "local"}),
    "none": (SUNNY, {"algorithm": "none"}),
    "sweep": (TREE, {"algorithm": "sweep", "model": "distflow"}),
    "sweep-drawn-case": ("case6", {"algorithm": "sweep", "seed": 1}),
    "sweep-few-inverters": (TREE, {"algorithm": "sweep", "max_inverters": 90, "v_min": 0.9}),
    "sweep-curtailed": (SUNNY, CURTAIL),
    "sweep-soft": (TREE, {"algorithm": "sweep", "v_min": 0.999, "soft_limits": True}),
    "three-phase": (HAMLET, {}),
    "three-phase-curtailed": (HAMLET, {"v_max": 1.03, **CURTAIL}),
    "three-phase-infeasible": (HAMLET, {"v_min": 0.99, "v_max": 1.02}),
    "three-phase-lost-agent": (HAMLET, lost("pump")),
}
TRACKS = {
    "admm": (TREE, NOON),
    "admm-feedback": (BARAN_WU, NOON | FEEDBACK | {"model": "lindistflow"}),
    **{name: (BARAN_WU, NOON | {"algorithm": name}) for name in ("admm-nov", "admm-async")},
    **{name: (BARAN_WU, NOON | {"algorithm": name}) for name in ("dual-ascent", "local", "none")},
    "sweep-feedback": (TREE, NOON | FEEDBACK),
    "sweep-curtailed": (SUNNY, NOON | CURTAIL),
    "sweep-late": (SUNNY, LATE | CURTAIL | {"fallback": "volt-var"}),
    "sweep-lost-agent": (BARAN_WU, NOON | lost("9") | {"algorithm": "sweep"}),
    "three-phase": (HAMLET, NOON),
    "three-phase-curtailed": (HAMLET, NOON | CURTAIL | {"v_max": 1.03}),
    "three-phase-late": (HAMLET, LATE | {"delay_ms": 60, "fallback": "volt-var"}),
}
CASES = {f"run-{name}": (varmesh.run, *case) for name, case in RUNS.items()}
CASES |= {f"track-{name}": (varmesh.track, *case) for name, case in TRACKS.items()}


def result_of(name):
    start, source, options = CASES[name]
    return start(source, engine="sim", **options)


def whole(result):
    """Every value but those of the wall clock and of this checkout's place."""
    document = json.loads(result.to_json())
    document["seconds"] = document["seconds"].get("virtual")
    del document["settings"]["source"]
    return document


def answer(result):
    """What is frozen."""
    document = {"status": result.status, "exit_code": result.exit_code}
    document |= {"setpoints_kvar": result.setpoints_kvar, "setpoints_kw": result.setpoints_kw}
    if isinstance(result, varmesh.Result):
        document["loss_kw"] = result.loss_kw
    else:
        document["loss_kwh"] = {name: x.loss_kwh for name, x in result.controllers.items()}
    return json.loads(json.dumps(document))


if __name__ == "__main__":
    if sys.argv[1:] == ["whole"]:
        print(json.dumps({name: whole(result_of(name)) for name in CASES}))
    elif sys.argv[1:] == ["renew"]:
        GOLDEN.mkdir(exist_ok=True)
        for name in CASES:
            (GOLDEN / f"{name}.json").write_text(json.dumps(answer(result_of(name))) + "\n")
    else:
        sys.exit(__doc__)
