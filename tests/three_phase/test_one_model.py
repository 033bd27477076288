"""What is the same on both kinds of feeder: algorithms, flows, meters and results."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import varmesh
from coordinator.verify.three_phase import nonlinear
from protocol.setpoints import nearest, shared_out
from scenarios.models import Outputs, measure, solve_flow
from tests.support import BARAN_WU, DATA
from varmesh.plugins import Algorithm, IterativeAlgorithm, Status, Sweep

HAMLET = DATA / "opendss" / "hamlet.dss"
NOON = {"hours": "12-12:30", "step_s": 900, "engine": "sim"}
SEEN = {}


@pytest.fixture(scope="module")
def hamlet():
    return varmesh.load(HAMLET)


@pytest.fixture(scope="module", params=["balanced", "three phases"])
def feeder(request, hamlet):
    return varmesh.load(BARAN_WU) if request.param == "balanced" else hamlet


class Absorb(Algorithm):
    optimises = False

    async def solve(self):
        SEEN[self.bus.name] = self.bus.measured
        self.q_kvar = -0.25 * self.bus.headroom_kvar
        return Status.CONVERGED


class Subclass(Sweep):
    pass


class Halved(Sweep):
    async def solve(self):
        status = await super().solve()
        self.q_kvar /= 2
        return status


@pytest.mark.parametrize("policy", ["none", "local"])
def test_a_fixed_policy_gives_its_row_of_the_comparison(feeder, policy):
    result = varmesh.run(feeder, algorithm=policy, engine="sim")
    assert (result.exit_code, result.loss_kw) == (0, result.comparison[policy].loss_kw)
    assert not any("asked more" in warning for warning in result.warnings)
    day, beside = (varmesh.track(feeder, algorithm=name, **NOON) for name in (policy, Absorb))
    assert day.controllers[policy].series == beside.controllers[policy].series


def test_a_plug_in_without_a_model_sets_a_total_and_reads_its_meter(hamlet):
    SEEN.clear()
    result = varmesh.run(hamlet, algorithm=Absorb, engine="sim")
    assert result.exit_code == 0
    for bus, data in zip(result.buses, hamlet.local_data, strict=True):
        assert bus.q_kvar == pytest.approx(-0.25 * data.headroom_kvar)
        assert len(SEEN[bus.bus].phases) == len(data.phases.nodes)
        assert 0.9 < SEEN[bus.bus].v_pu < 1.1


def test_a_subclass_of_the_sweep_has_all_that_the_sweep_has(hamlet, tmp_path):
    plain = varmesh.run(hamlet, engine="sim", out=tmp_path)
    assert varmesh.run(hamlet, algorithm=Subclass, engine="sim").inverters == plain.inverters
    warm_start = tmp_path / "result.json"
    warm = varmesh.run(hamlet, algorithm=Subclass, engine="sim", warm_start=warm_start)
    assert warm.verified and warm.rounds < plain.rounds
    halved = varmesh.run(hamlet, algorithm=Halved, engine="sim")
    halves = {bus: q_kvar / 2 for bus, q_kvar in plain.setpoints_kvar.items()}
    assert (halved.verified, halved.setpoints_kvar) == (False, pytest.approx(halves))


def test_shares_set_each_inverter_in_any_kind_of_number(hamlet):
    class Each(Absorb):
        missing = 0

        async def solve(self):
            count = len(self.bus.inverter_data) - self.missing
            self.shares = np.array([(0, 1 + i) for i in range(count)], np.float32)
            return Status.CONVERGED

    result = varmesh.run(hamlet, algorithm=Each, engine="sim")
    counts = [len(bus.inverter_data) for bus in hamlet.local_data]
    assert [x.q_kvar for x in result.inverters] == [1 + i for n in counts for i in range(n)]
    Each.missing = 1
    with pytest.raises(varmesh.InputError, match="a pair for each of the bus's 2 inverters"):
        varmesh.run(hamlet, algorithm=Each, engine="sim")


def test_an_algorithm_that_rests_on_the_balanced_model_is_refused(hamlet):
    class Optimiser(Absorb):
        optimises = True

    class Rounds(IterativeAlgorithm):
        optimises = False

        async def run_until(self, last_round):
            await self.net.end_round()

    for algorithm in ("admm", Optimiser, Rounds):
        with pytest.raises(varmesh.InputError, match="rests on the balanced equations"):
            varmesh.run(hamlet, algorithm=algorithm, engine="sim")


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.floats(0, 1), st.floats(-1, 1))
def test_a_total_within_reach_is_divided_within_each_range(hamlet, curtailed, reactive):
    bus = max(hamlet.local_data, key=lambda each: len(each.control_data))
    phases = bus.phases._replace(inverters=(*bus.phases.inverters, hamlet.inverters[0]._replace(
        device=bus.phases.inverters[0].device, q_max_kvar=1.0)))  # fmt: skip
    bus = bus._replace(phases=phases)
    kw = curtailed * sum(each.p_pv_kw for each in bus.control_data)
    q_kvar = abs(reactive) * sum(each.q_range_kvar[reactive > 0] for each in bus.control_data)
    shares = shared_out(bus.control_data, kw, q_kvar)
    assert np.sum(shares, axis=0) == pytest.approx([kw, q_kvar], abs=1e-9)
    assert np.array(nearest(bus.control_data, shares)) == pytest.approx(np.array(shares), abs=1e-9)


def test_a_flow_buys_what_its_meters_say_is_drawn_and_lost(feeder):
    assert isinstance(varmesh.flow(feeder), varmesh.Flow)
    setpoints = feeder.local_policy
    flow = solve_flow(feeder, setpoints)
    meters = measure(flow, Outputs.at(feeder, setpoints))
    arriving = [sum(phase.p_kw for phase in meter.phases) for meter in meters]
    onward = [sum(kw for phase in meter.phases for kw, _ in phase.onward) for meter in meters]
    assert flow.bought_kw == pytest.approx(arriving[0])
    assert flow.bought_kw - flow.loss_kw == pytest.approx(sum(arriving) - sum(onward), rel=1e-3)
    for bus_id, child_ids in enumerate(feeder.child_ids):
        assert onward[bus_id] == pytest.approx(sum(meters[i].p_kw for i in child_ids))
        assert all(meters[i].v_parent_pu == meters[bus_id].v_pu for i in child_ids)
    rated = [q for x, q in zip(feeder.settable, setpoints.q_kvar, strict=True) if x.data.rating_kva]
    assert [each.q_kvar for meter in meters for each in meter.inverters] == rated


def test_a_result_lists_its_inverters(feeder):
    frame = varmesh.run(feeder, algorithm="local", engine="sim").to_frame("inverters")
    controls = zip(feeder.settable, feeder.local_policy.q_kvar, strict=True)
    rows = {x.name: (q_kvar, x.data.rating_kva) for x, q_kvar in controls if x.data.rating_kva}
    assert list(frame.index) == list(rows)
    assert frame[["q_kvar", "rating_kva"]].to_numpy() == pytest.approx(np.array([*rows.values()]))


def test_the_result_of_a_track_opens_whole_but_starts_no_run(feeder, tmp_path):
    result = varmesh.track(feeder, algorithm="sweep", out=tmp_path, **NOON)
    opened = varmesh.load_result(path := tmp_path / "result.json")
    assert isinstance(opened, varmesh.TrackResult)
    assert (opened.controllers, opened.to_json()) == (result.controllers, result.to_json())
    with pytest.raises(varmesh.InputError, match="result of a track"):
        varmesh.run(feeder, algorithm="sweep", warm_start=path, engine="sim")


@pytest.mark.parametrize("release", ["0.1.0/track", "0.2.0/track-plant", "0.2.0/track-three-phase"])
def test_so_does_one_of_a_release(release):
    result = varmesh.load_result(DATA / f"release-{release}" / "result.json")
    assert len(result.to_frame()) == result.steps > 0


def test_a_released_programs_totals_can_be_copied(hamlet):
    totals = hamlet.local_kvar
    for twin in (copy.deepcopy(totals), pickle.loads(pickle.dumps(totals))):
        assert hamlet.by_control(twin)[0] == hamlet.local_policy.q_kvar


def test_a_day_builds_ipopts_problem_once_and_finds_each_steps_own_optimum(monkeypatch):
    built, build = [], nonlinear._model
    monkeypatch.setattr(nonlinear, "_model", lambda *given: built.append(1) or build(*given))
    kept = varmesh.track(HAMLET, **NOON)
    assert (len(built), kept.steps) == (1, 2)
    monkeypatch.setattr(nonlinear, "_kept_model", build)
    assert varmesh.track(HAMLET, **NOON).controllers == kept.controllers
