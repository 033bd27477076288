"""An explicit 0 is not an empty cell."""

import csv
import pickle

import pytest
from click.testing import CliRunner

import varmesh
from coordinator.deploy.files import CoordinatorFile, read_record
from coordinator.deploy.split import restore_problem
from tests.support import DATA
from varmesh.cli import main

# Bus 1 has a price of 0, and bus 2 has none.
TABLE = DATA / "inputs" / "zero-price.csv"
SWEEP = {"algorithm": "sweep", "engine": "sim"}


def cli(*words):
    done = CliRunner().invoke(main, list(map(str, words)))
    assert done.exit_code == 0, done.output


def assert_only_bus_2_pays(source):
    result = varmesh.run(source, q_price=0.5, **SWEEP)
    assert result.verified and result.loss_kw == pytest.approx(27.22, abs=0.005)
    assert result.setpoints_kvar == pytest.approx({"0": 0, "1": 282.84, "2": 0}, abs=0.01)


def test_a_price_of_zero_stands_against_the_flag():
    assert_only_bus_2_pays(TABLE)
    assert_only_bus_2_pays(pickle.loads(pickle.dumps(varmesh.load(TABLE))))
    rows = list(csv.DictReader(TABLE.read_text().splitlines()))
    rows[1]["q_price_kw_per_kvar"] = 0
    assert_only_bus_2_pays(rows)


def test_a_bus_made_in_python_has_a_price_only_if_it_is_given_one():
    inverter = {"p_pv_kw": 100, "r_ohm": 1.5, "x_ohm": 1.2, "p_load_kw": 900, "q_load_kvar": 400}
    buses = (
        varmesh.Bus("0", v_nom_kv=11),
        varmesh.Bus("1", "0", **inverter, s_inverter_kva=300, q_price_kw_per_kvar=0.0),
        varmesh.Bus("2", "1", 1.0, 1.4, 600, 300, 100, 400),
    )
    assert_only_bus_2_pays(varmesh.Feeder(buses))
    assert buses[2].q_price_kw_per_kvar == 0.0 and "q_price_kw_per_kvar=0.0," in repr(buses[2])


@pytest.mark.parametrize("name", ["copy.csv", "copy.xlsx"])
def test_a_written_table_keeps_zero_and_empty_apart(tmp_path, name):
    cli("convert", TABLE, tmp_path / name)
    assert_only_bus_2_pays(tmp_path / name)


def test_a_split_keeps_them_apart(tmp_path):
    cli("split", TABLE, "--q-price", 0.5, "--out", tmp_path)
    path = tmp_path / "coordinator.json"
    problem, *_ = restore_problem(read_record(path, CoordinatorFile), path, {})
    assert [bus.q_price_kw_per_kvar for bus in problem.feeder.buses] == [0, 0, 0.5]


@pytest.mark.parametrize("heading", ["Qmax", "Qmax (kvar)"])
def test_a_reactive_limit_of_zero_in_a_table_of_lines_binds(heading):
    line = {"from": 0, "to": 1, "R (ohm)": 1, "X (ohm)": 1, "P (kW)": 90, "Q (kvar)": 40}
    result = varmesh.run([line | {"inverter (kVA)": 50, heading: 0}], kv=11, **SWEEP)
    assert result.verified and result.setpoints_kvar["1"] == pytest.approx(0, abs=1e-6)
