"""A program written against release 0.2.0. `program/` has what each function returned."""

import dataclasses
import http.client
import json
import re
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import plugin_0_2

import varmesh
from varmesh import Bus, Feeder

SIM = {"engine": "sim"}
CURTAIL = {"engine": "sim", "curtail": True, "hold_ratings": True}


def feeders():
    source = Bus("source", v_nom_kv=11)
    farm = Bus("farm", "source", 2.0, 1.0, p_load_kw=300.0, q_load_kvar=90.0, s_inverter_kva=100.0)
    rows = [
        {"bus": "source", "v_nom_kv": 11},
        {"bus": "x", "parent": "source", "r_ohm": 2, "x_ohm": 1, "p_load_kw": 3, "q_load_kvar": 1},
    ]
    balanced, three_phase = varmesh.load("sunny.csv"), varmesh.load("fork.dss")
    return {
        "balanced": balanced,
        "three_phase": three_phase,
        "built": Feeder((source, farm), "built"),
        "rows": varmesh.load(rows).buses,
        "lines": varmesh.load("lines.csv", loads="loads.csv", kv=12.47, pv_share=0.7).buses,
        "cases": [varmesh.load(f"case{number}", seed=1).sha256 for number in range(1, 8)],
        "methods": [feeder_methods(balanced), feeder_methods(three_phase)],
        "settings": varmesh.Settings(),
    }


def feeder_methods(feeder):
    q_kvar = [100.0 * (index + 1) for index in range(len(feeder.controls))]
    by_bus = feeder.by_bus(q_kvar)
    heavier = [dataclasses.replace(bus, p_load_kw=2 * bus.p_load_kw) for bus in feeder.buses]
    return {
        "len": len(feeder),
        "is_feeder": isinstance(feeder, Feeder),
        "equal": feeder == feeder.with_buses(feeder.buses),
        "by_bus": list(by_bus[0]),
        "by_control": list(feeder.by_control(*by_bus)[0]),
        "clipped": [list(each) for each in feeder.clipped(*by_bus)],
        "heavier_loss_kw": varmesh.flow(feeder.with_buses(heavier)).loss_kw,
    }


def flows():
    balanced = varmesh.flow("sunny.csv")
    return {
        "balanced": balanced,
        "is_flow": isinstance(balanced, varmesh.Flow),
        "unrated": varmesh.flow(varmesh.load("feeder.csv")),
        "three_phase": varmesh.flow("fork.dss"),
    }


def stored_results():
    names = ("polished", "infeasible", "three-phase-curtailed")
    return {name: varmesh.load_result(f"{name}/result.json") for name in names}


def errors():
    heavy = Bus("far", "source", r_ohm=50, x_ohm=50, p_load_kw=9000)
    calls = {
        "file": lambda: varmesh.load("absent.csv"),
        "option": lambda: varmesh.run("feeder.csv", no_such_option=1),
        "value": lambda: varmesh.track("feeder.csv", "day.csv", drop=2),
        "result": lambda: varmesh.load_result("feeder.csv"),
        "collapse": lambda: varmesh.flow(Feeder((Bus("source", v_nom_kv=11), heavy))),
    }
    raised = {}
    for name, call in calls.items():
        try:
            call()
        except varmesh.InputError:
            raised[name] = "InputError"
        except varmesh.VoltageCollapseError:
            raised[name] = "VoltageCollapseError"
    return raised


def watch(start, source, *profile, **options):
    """Run a plug-in. Returns the result and what each of its buses saw."""
    plugin_0_2.SEEN.clear()
    result = start(source, *profile, **options)
    return result, dict(sorted(plugin_0_2.SEEN.items()))


def plugins():
    """Runs whose every step the plug-in fixes, so that no value may change."""
    descent = {"algorithm": plugin_0_2.Descent, "polish_after": "never", **SIM}
    lie = {"lie": [{"bus": "b", "bias_kvar": 40}]}
    runs = {
        "share": ("sunny.csv", {"algorithm": "plugin_0_2:Share", "max_rounds": 50, **SIM}),
        "shed": ("sunny.csv", {"algorithm": plugin_0_2.Shed, "model": "distflow", **CURTAIL}),
        "descent": ("feeder.csv", descent | {"stop": "never", "max_rounds": 5}),
        "lossy": ("feeder.csv", descent | {"stop": "never", "max_rounds": 5, "drop": 0.3}),
        "lie": ("feeder.csv", descent | {"stop": "never", "max_rounds": 5, "faults": lie}),
    }
    answers = {}
    for name, (source, options) in runs.items():
        result, seen = watch(varmesh.run, source, **options)
        answers[name] = {
            "ending": [result.status, result.exit_code, result.rounds],
            "setpoints_kvar": result.setpoints_kvar,
            "setpoints_kw": result.setpoints_kw,
            "remembered": [bus.memory for bus in result.buses],
            "loss_kw": result.loss_kw,
            "seen": len(seen) if name in ("lossy", "lie") else seen,
        }
    result, seen = watch(varmesh.track, "feeder.csv", "day.csv", algorithm=plugin_0_2.Share, **SIM)
    answers["track"] = {"setpoints_kvar": result.setpoints_kvar, "seen": seen["b"]}
    return answers


def checked_plugins():
    answers = {}
    options = {
        "alone": {"polish_after": "never"},
        "handed over": {"polish_after": 2},
        "residuals": {"stop": "residuals", "tol": 1e-5},
    }
    for name, own in options.items():
        result = varmesh.run("feeder.csv", algorithm=plugin_0_2.Descent, **own, **SIM)
        answers[name] = {
            "status": result.status,
            "is_handed_over": result.polished,
            "setpoints_kvar": result.setpoints_kvar,
        }
    return answers


def runs():
    answers = {}
    for source in ("sunny.csv", "fork.dss"):
        progress = []
        result = varmesh.run(source, on_progress=progress.append, **CURTAIL)
        assert isinstance(result, varmesh.Result) and isinstance(progress[-1], varmesh.Progress)
        assert isinstance(result.buses[0], varmesh.BusResult)
        assert result.status is varmesh.Status.CONVERGED
        answers[source] = {"result": result, "progress": progress[-1]}
    options = {
        "dual-ascent": {"algorithm": "dual-ascent"},
        "admm-nov": {"algorithm": "admm-nov"},
        "admm-async": {"algorithm": "admm-async"},
        "local": {"algorithm": "local"},
        "none": {"algorithm": "none"},
        "one inverter": {"algorithm": "sweep", "max_inverters": 1, "v_min": 0.9},
        "weights": {"algorithm": "sweep", "weight_changes": ["c:1:20000"]},
        "lost": {"faults": {"crash": [{"bus": "c", "at_round": 1}]}},
    }
    for name, own in options.items():
        result = varmesh.run("feeder.csv", **own, **SIM)
        answers[name] = {
            "ending": [result.status, result.verified, result.exit_code, result.lost_bus],
            "setpoints_kvar": None if result.lost_bus else result.setpoints_kvar,
        }
    for name, source in {"curtailed": "sunny.csv", "three-phase-curtailed": "fork.dss"}.items():
        warm = varmesh.run(source, warm_start=f"{name}/result.json", **CURTAIL)
        answers[f"warm {name}"] = [warm.verified, warm.rounds < answers[source]["result"].rounds]
    return answers


def tracks():
    answers = {}
    plant = {"model": "distflow", "model_error": 0.1, "feedback": True, **SIM}
    for source, options in {"feeder.csv": plant, "fork.dss": CURTAIL}.items():
        steps = []
        result = varmesh.track(source, "day.csv", on_progress=steps.append, **options)
        assert isinstance(result, varmesh.TrackResult)
        answers[source] = {
            "result": result,
            "steps": [each.step for each in steps],
            "progress": steps[0],
            "columns": dict(result.columns("setpoints")),
        }
    cloudy = varmesh.track("feeder.csv", algorithm="sweep", step_s=1800, hours="11-13", **SIM)
    return answers | {"cloudy": {"series": cloudy.series, "setpoints_kvar": cloudy.setpoints_kvar}}


def studies():
    counts, vary = [], {"algorithm": ["admm", "sweep"], "drop": [0.1]}
    with ThreadPoolExecutor(1) as executor:
        result = varmesh.study(
            "feeder.csv", vary, seeds=2, executor=executor, on_progress=lambda *n: counts.append(n)
        )
    assert isinstance(result, varmesh.StudyResult)
    return {"result": result, "counts": counts}


def frames():
    def columns(frame):
        return {"index": frame.index.name, "columns": frame.reset_index().to_dict("list")}

    run = varmesh.load_result("three-phase/result.json")
    track = varmesh.track("sunny.csv", "day.csv", **CURTAIL)
    study = varmesh.study("feeder.csv", {"drop": [0.0]}, seeds=1, algorithm="sweep")
    return {
        "buses": columns(run.to_frame()),
        "history": columns(run.to_frame("history")),
        "steps": columns(track.to_frame()),
        "setpoints": columns(track.to_frame("setpoints")),
        "study": study.to_frame().to_dict("list"),
    }


def compose_variables():
    line = [sys.executable, "-m", "varmesh", "compose", "feeder.csv", "--out", "containers"]
    subprocess.run(line, check=True, capture_output=True, timeout=60)
    variables = {}
    for name in ("docker-compose.yml", "replicas.yml"):
        found = re.findall(r"VARMESH_\w+", Path("containers", name).read_text())
        variables[name] = dict.fromkeys(sorted(found), True)
    shutil.rmtree("containers")
    return variables


def live_page():
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    replies = {}

    def ask(method, path, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        connection.request(method, path, headers=headers)
        reply = connection.getresponse()
        body = reply.read()
        connection.close()
        kind = reply.getheader("Content-Type")
        # What is under `page` is between the server and its own script.
        state = json.loads(body) if kind == "application/json" else {}
        return [reply.status, kind, bool(body), {k: type(v).__name__ for k, v in state.items()}]

    def visit(_):
        if not replies:
            for path in ("/", "/state", "/state?seen=0&rest_ms=0", "/state?seen=x", "/absent"):
                replies[f"GET {path}"] = ask("GET", path)
            replies["HEAD"] = ask("HEAD", "/")
            replies["other host"] = ask("GET", "/", Host="other.invalid")

    address = f"127.0.0.1:{port}"
    varmesh.run("feeder.csv", dashboard=True, dashboard_address=address, on_progress=visit, **SIM)
    return replies


def pandapower():
    import pandapower as pp

    net = pp.create_empty_network()
    source, farm = (pp.create_bus(net, 11, name=name) for name in ("source", "farm"))
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, farm, 4, 0.5, 0.3, 0, 0.2)
    pp.create_load(net, farm, p_mw=0.1, q_mvar=0.2)
    pp.create_sgen(net, farm, p_mw=2.5, sn_mva=2.7)
    feeder = varmesh.load(net)
    result = varmesh.run(feeder, v_max=1.02, curtail=True, **SIM)
    varmesh.apply_setpoints(net, result.setpoints_kvar, feeder, result.setpoints_kw)
    return {
        "buses": feeder.buses,
        "setpoints_kvar": result.setpoints_kvar,
        "q_kvar": [1000 * each for each in net.sgen.q_mvar],
        "p_kw": [1000 * each for each in net.sgen.p_mw * net.sgen.scaling],
    }
