from dataclasses import replace

import pytest

from scenarios.errors import InputError
from scenarios.feeder import Bus
from scenarios.formats.table import write_table
from scenarios.plant.model_error import load_plant, with_longer_lines
from scenarios.reading import ReadOptions
from scenarios.sources import load_feeder
from tests.coordinator.experiments.track.steps import NOON, changed, fed_back
from tests.support import BARAN_WU, DATA

HAMLET = DATA / "opendss" / "hamlet.dss"


@pytest.mark.parametrize("error", [0.3, -0.3])
def test_each_line_is_longer_by_its_own_seeded_share(error):
    record = load_feeder("case7")
    plant = with_longer_lines(record, error, seed=1)
    pairs = list(zip(plant.buses[1:], record.buses[1:], strict=True))
    shares = [(real.r_ohm / known.r_ohm - 1) / error for real, known in pairs]
    assert 0 <= min(shares) < 0.05 < 0.95 < max(shares) <= 1
    assert [real.x_ohm / real.r_ohm for real, _ in pairs] == pytest.approx([0.38 / 0.33] * 150)
    assert plant == with_longer_lines(record, error, 1) != with_longer_lines(record, error, 2)


def test_a_file_may_order_its_rows_as_it_likes_and_leave_out_the_inverters(feeder, tmp_path):
    real = changed(feeder, c={"r_ohm": 9.0, "p_load_kw": 31.0})
    bare = (replace(bus, p_pv_kw=0.0, s_inverter_kva=0.0) for bus in reversed(real.buses))
    write_table(real.with_buses(bare), tmp_path / "real.csv")
    plant = load_plant(str(tmp_path / "real.csv"), feeder, ReadOptions())
    assert plant.local_data == real.local_data
    assert plant.notes == ("The plant takes 4 inverters from the feeder.",)


def test_placed_inverters_are_the_feeders_although_the_plant_has_other_loads():
    reading = ReadOptions(seed=4, pv_share=0.5)
    record, real = load_feeder(BARAN_WU, reading), load_feeder(BARAN_WU)
    real = real.with_buses(replace(bus, p_load_kw=2 * bus.p_load_kw) for bus in real.buses)
    plant = load_plant(real, record, reading)
    assert [bus.p_pv_kw for bus in plant.buses] == [bus.p_pv_kw for bus in record.buses]
    assert [bus.p_load_kw for bus in plant.buses] == [bus.p_load_kw for bus in real.buses]


def test_pv_that_is_on_no_record_takes_no_orders(feeder):
    real = changed(feeder, side={"p_pv_kw": 30.0, "s_inverter_kva": 40.0})
    side = load_plant(real, feeder, ReadOptions()).local_data[6]
    assert (side.p_net_kw, side.rating_kva) == (20 - 30, 0)


def test_a_plant_of_another_feeder_is_refused_with_every_cause(feeder):
    real = changed(feeder, b={"s_inverter_kva": 90.0}, e={"parent": "a", "v_max_pu": 1.1})
    real = real.with_buses([*real.buses[:-1], Bus("shed", "b", 1.0, 1.0)])
    with pytest.raises(InputError) as refusal:
        load_plant(real, feeder, ReadOptions())
    causes = "'shed' that", "bus 'side'", "s_inverter_kva 90", "parent 'a'", "v_max_pu 1.1"
    assert all(cause in str(refusal.value) for cause in causes)


def test_three_phases_are_refused(feeder):
    with pytest.raises(InputError, match="--feedback is for balanced feeders"):
        fed_back(HAMLET, NOON)
    with pytest.raises(InputError, match="must be balanced"):
        fed_back(feeder, NOON, plant=HAMLET)
