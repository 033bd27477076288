"""The paper's three tables of results, digit for digit."""

from typing import NamedTuple


class PublishedTable(NamedTuple):
    file_stem: str
    title: str
    quantities: tuple[str, ...]  # fields of `draws.Quantities`
    rows: dict[int, str]  # by case; text, since the count of digits says how a value was rounded


TABLES = (
    PublishedTable(
        "table-losses",
        "Global against local control",
        ("loss_global_linear", "loss_local_linear"),
        {
            1: "0.834 0.845",
            2: "0.941 0.949",
            3: "0.847 0.890",
            4: "0.954 0.962",
            5: "0.700 0.771",
        },
    ),
    PublishedTable(
        "table-voltages",
        "Where the voltage limits bind",
        ("loss_global_linear", "loss_local_linear", "v_global_pu", "v_local_pu", "v_none_pu"),
        {
            6: "0.954 0.941 0.947 0.938 0.920",
            7: "1.11 1.09 1.045 1.074 1.071",
        },
    ),
    PublishedTable(
        "table-models",
        "LinDistFlow against DistFlow",
        ("loss_global_linear", "loss_global_exact", "loss_nonlinear", "v_error_pu"),
        {
            1: "0.834 0.828 0.828 0.000",
            2: "0.941 0.937 0.937 0.000",
            3: "0.847 0.821 0.819 0.001",
            4: "0.948 0.937 0.937 0.000",
            5: "0.700 0.687 0.687 0.000",
            6: "0.954 0.916 0.920 0.003",
            7: "1.087 1.112 1.071 0.005",
        },
    ),
)
