"""Fixtures for profiles and for tracking them."""

import pytest

from scenarios.feeder import Bus, Feeder


@pytest.fixture
def feeder():
    """Five long lines and a lateral. In full sun the far end rises above 1.05 pu."""
    house = {"r_ohm": 6.0, "x_ohm": 7.0, "p_load_kw": 20.0, "q_load_kvar": 8.0}
    roof = {"p_pv_kw": 60.0, "s_inverter_kva": 80.0}
    buses = (
        Bus("station", v_nom_kv=7.2),
        Bus("a", "station", **house),
        Bus("b", "a", **house, **roof),
        Bus("c", "b", **house, **roof),
        Bus("d", "c", **house, **roof),
        Bus("e", "d", **house, **roof),
        Bus("side", "b", **house),
    )
    return Feeder(buses, "street")


@pytest.fixture
def write(tmp_path):
    def write_file(text, name="profile.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_text(text, encoding=encoding)
        return path

    return write_file
