"""`--trace`, and the counts that it adds up to."""

import csv
from collections import Counter

import pytest

import varmesh
from benchmarks.synthetic import random_tree
from coordinator.runtime import trace
from tests.support import MIXED_FAULTS

TREE = random_tree(5, seed=3)
PROFILE = [{"time": 0, "load": 1, "pv": 1}, {"time": 1, "load": 0.8, "pv": 1}]


def simulate(path, **options):
    return varmesh.run(TREE, **{"engine": "sim", "v_min": 0.9, "trace": path, **options})


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def sums_of(rows):
    sent = [row for row in rows if row["event"] in ("sent", "resent")]
    events = Counter(row["event"] for row in rows)
    details = Counter(word for row in rows for word in row["detail"].split())
    return {
        "frames": len(sent),
        "bytes": sum(int(row["bytes"]) for row in sent),
        "payload_bytes": sum(int(row["payload_bytes"]) for row in sent if row["event"] == "sent"),
        "retransmitted": events["resent"],
        "dropped": events["dropped"],
        "overflowed": details["overload"],
        "discarded": details["unread"],
        **{name: details[name] for name in ("duplicated", "corrupted", "rejected")},
    }


def assert_adds_up(path, result):
    sums = sums_of(rows_of(path))
    assert sums == {name: getattr(result.faults, name) for name in sums}
    assert 0 < sums["payload_bytes"] < sums["bytes"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        MIXED_FAULTS,
        {
            "algorithm": "admm-async",
            "faults": {"link": [{"bandwidth_bps": 2e4, "queue_frames": 2}]},
        },
        {"delay": 1, "faults": {"crash": [{"bus": "2", "at_round": 3, "down_s": 0.5}]}},
        {"engine": "process", "workers": 2},
        {"engine": "process", "algorithm": "sweep", **MIXED_FAULTS},
    ],
    ids=["clean", "mixed", "overload", "crash", "processes", "processes, mixed"],
)
def test_a_trace_adds_up_to_the_counts(tmp_path, options):
    result = simulate(tmp_path / "trace.csv", **options)
    assert result.verified
    assert_adds_up(tmp_path / "trace.csv", result)
    assert bool(result.faults.overflowed) == ("queue_frames" in str(options))


@pytest.mark.parametrize("algorithm", ["sweep", "admm-online"])
def test_the_trace_of_a_track_adds_up_too(tmp_path, algorithm):
    options = {"algorithm": algorithm, "trace": tmp_path / "trace.csv", "drop": 0.2, "delay": 5}
    assert_adds_up(options["trace"], varmesh.track(TREE, PROFILE, engine="sim", **options))


def test_a_seed_gives_the_same_file_and_the_trace_changes_no_count(tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in "abc"]
    results = [simulate(x, seed=s, **MIXED_FAULTS) for x, s in zip(paths, (1, 1, 2), strict=True)]
    assert paths[0].read_bytes() == paths[1].read_bytes() != paths[2].read_bytes()
    assert simulate(None, seed=1, **MIXED_FAULTS).faults == results[0].faults


def test_a_clean_network_counts_the_payload_that_a_faulty_one_carries():
    clean, lossy = (simulate(None, algorithm="sweep", drop=drop).faults for drop in (0, 0.2))
    assert 0 < clean.payload_bytes == lossy.payload_bytes
    assert clean.bytes < lossy.bytes


def test_on_a_link_of_known_rate_each_frame_arrives_as_calculated(tmp_path):
    ends = TREE.buses[3].parent, "3"
    link = {"between": ends, "bandwidth_bps": 9600, "delay_ms": 30}
    simulate(path := tmp_path / "trace.csv", faults={"link": [link]}, trace_link=["3"])
    rows = rows_of(path)
    assert {(row["sender"], row["receiver"]) for row in rows} == {ends, ends[::-1]}
    for sender in ends:
        own, left_s, expected_s = [row for row in rows if row["sender"] == sender], 0.0, []
        for row in (row for row in own if row["event"] in ("sent", "resent")):
            left_s = max(left_s, float(row["time_s"])) + 8 * int(row["bytes"]) / 9600
            expected_s.append(left_s + 0.030)
        arrived_s = [float(row["time_s"]) for row in own if row["event"] == "delivered"]
        assert len(arrived_s) > 20
        assert arrived_s == pytest.approx(expected_s[: len(arrived_s)], abs=2e-6)


def test_a_fault_on_one_link_leaves_the_others_without_acks(tmp_path):
    simulate(path := tmp_path / "trace.csv", faults={"link": [{"to": "4", "drop": 0.3}]})
    acked = {frozenset((x["sender"], x["receiver"])) for x in rows_of(path) if x["kind"] == "ack"}
    assert acked and all("4" in ends for ends in acked)


def test_a_trace_ends_at_its_limit_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(trace, "MAX_ROWS", 50)
    result = simulate(tmp_path / "trace.csv")
    assert len(rows_of(tmp_path / "trace.csv")) == 50
    assert result.verified and any("limit of 50 rows" in each for each in result.warnings)


def test_a_users_file_in_the_way_is_kept(tmp_path):
    (tmp_path / "trace.csv").write_text("mine")
    try:
        simulate(tmp_path / "trace.csv")
    except varmesh.InputError as error:
        assert "trace.csv" in str(error)
    assert "mine" in [path.read_text() for path in tmp_path.glob("trace.csv*")]


def test_without_a_delay_no_offer_is_read_in_the_instant_that_it_is_made():
    options = {"stop": "never", "max_rounds": 6}
    paced, in_step = (simulate(None, algorithm=x, **options) for x in ("admm-async", "admm"))
    assert paced.setpoints_kvar == pytest.approx(in_step.setpoints_kvar, rel=1e-9)
