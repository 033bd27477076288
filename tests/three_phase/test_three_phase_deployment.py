"""A three-phase feeder on separate hosts, and in the folder that `compose` writes."""

import json
from contextlib import ExitStack

import pytest

import varmesh
from protocol.three_phase import Span
from scenarios.three_phase.feeder import ThreePhaseFeeder
from tests.coordinator.deploy.harness import Site, cli
from tests.three_phase.circuits import HAMLET, STREET, hamlet, script


@pytest.mark.slow
def test_split_agents_give_the_bits_of_a_simulation(tmp_path):
    with ExitStack() as cleanup:
        site = Site(tmp_path, cleanup)
        site.feeder = HAMLET
        folder = site.split()
        agents = site.start("agent", *sorted(folder.glob("*/bus-*.json")), "--json")
        result = site.coordinate().result()
        assert agents.wait() == 0
    assert result.verified and result.check.opendss
    assert result.inverters == varmesh.run(hamlet(), engine="sim").inverters
    printed = {
        x["name"]: x["q_kvar"]
        for b in json.loads(agents.out)["buses"]
        for x in b.get("inverters", ())
    }
    assert printed == {each.name: each.q_kvar for each in result.inverters}
    own = site.node("east").spec.agents[0].bus.phases
    assert [each.name for each in own.loads] == ["Load.east_a", "Load.east_ac"]
    assert "farm" not in site.file_of("east").read_text()


@pytest.mark.slow
def test_a_compose_folder_holds_the_whole_circuit(tmp_path):
    (tmp_path / "source").mkdir()
    script(tmp_path / "source", "700\n", "Shape.csv")
    shaped = "new loadshape.s npts=1 csvfile=shape.csv useactual=yes\nload.end.yearly=s\n"
    script(tmp_path / "source", shaped, "more.dss")
    master = script(tmp_path / "source", STREET + "redirect more.dss\nshow voltages")
    original = varmesh.load(master, pv_share=1.0)
    assert cli("compose", master, "--pv-share", 1, "--out", tmp_path / "run").exit_code == 0
    (tmp_path / "source").rename(tmp_path / "gone")
    assert varmesh.load(tmp_path / "run" / "scenario.toml") == original
    assert (original.buses[1].p_load_kw, original.buses[1].p_pv_kw) == (700, 700)
    assert "ALGORITHM_PACKAGES=numpy" in (tmp_path / "run" / ".env").read_text()


def test_a_coordinator_without_the_script_says_so(tmp_path):
    origin = hamlet().origin._replace(path=str(tmp_path / "elsewhere.dss"))
    feeder = ThreePhaseFeeder.restored(hamlet(), hamlet().phases, origin)
    assert feeder.origin is None and "OpenDSS confirms nothing" in feeder.notes[-1]


def test_damaged_phases_in_a_file_are_named():
    assert not [problem for bus in hamlet().phases for problem in bus.problems()]
    bus = hamlet().phases[hamlet().ids["east"]]
    astray = bus.loads[0]._replace(legs=(Span(5, 0),))
    assert "phases.z does not fit" in next(bus._replace(z=bus.z[2:]).problems())
    assert "a node that the bus does not have" in next(bus._replace(loads=(astray,)).problems())
    assert "1 to 8 nodes" in next(bus._replace(nodes=()).problems())
