"""Both pages in headless Chromium."""

import json
import re
import signal
from dataclasses import replace

import pytest

import varmesh
from benchmarks.synthetic import random_tree
from coordinator.config.problem import pose_problem
from coordinator.experiments.track.follow import follow
from coordinator.experiments.track.task import pose_task
from coordinator.report import open_dashboard
from coordinator.report.views.run import LiveRun
from coordinator.report.views.track import LiveTrack
from tests.coordinator.report.pages import (
    AWKWARD_NAMES,
    AWKWARD_TITLE,
    SCRIPT_NAME,
    awkward_feeder,
    chain,
    finished_run,
    shaped,
    write_run_report,
)
from tests.support import BARAN_WU, announced, plan_file, start_command

pytestmark = pytest.mark.timeout(300)

RUN_CHARTS = ["Voltage profile", "Setpoints and headroom", "Feeder", "Convergence"]
AWKWARD_LABELS = {f"bus {name}" for name in AWKWARD_NAMES}


def test_the_report_opens_offline_and_names_stay_text(tab, awkward_run, tmp_path):
    write_run_report(awkward_run, tmp_path)
    tab.open_report(tmp_path)
    assert tab.text("h1") == AWKWARD_TITLE
    assert tab.text("#verdict h2") == "Converged and verified"
    assert AWKWARD_NAMES[-1] in tab.text("#tiles")
    assert tab.chart_titles() == [*RUN_CHARTS, "Faults per link"]
    assert set(tab.hover_labels("Voltage profile", "sweep")) == {"bus source", *AWKWARD_LABELS}
    assert set(tab.hover_labels("Setpoints and headroom", "sweep")) == AWKWARD_LABELS
    assert set(tab.hover_labels("Feeder", "inverter")) == AWKWARD_LABELS
    assert f"source → {SCRIPT_NAME}" in tab.hover_labels("Faults per link", "dropped")
    assert SCRIPT_NAME in tab.card("All links with faults").text_content()
    tab.assert_nothing_was_injected()

    # Were markup to get in all the same, the policy would keep it from running or calling out.
    refusals = tab.page.evaluate(
        """() => new Promise((resolve) => {
            const refused = [];
            document.addEventListener("securitypolicyviolation", (event) => {
                if (refused.push(event.effectiveDirective) === 3) resolve(refused);
            });
            fetch("other.json").catch(() => {});
            new Image().src = "other.png";
            const script = document.createElement("script");
            document.body.append(Object.assign(script, { textContent: "window.ran = true" }));
        })"""
    )
    assert sorted(refusals) == ["connect-src", "img-src", "script-src-elem"]


@pytest.mark.slow
def test_the_live_page_follows_a_run_to_its_verdict(tab):
    heard = []
    run = finished_run(awkward_feeder(), watchers=[heard.append], algorithm="sweep")
    problem = replace(run.problem, settings=replace(run.problem.settings, dashboard=True))
    with open_dashboard(problem.settings, lambda: LiveRun(problem)) as dashboard:
        tab.open(dashboard.url)
        assert (tab.text("#verdict h2"), tab.text(".legend:has(i)")) == ("Starting", "5 starting")
        dashboard.watchers[0](replace(heard[-1], agent_states=("converged", *["solving"] * 4)))
        tab.page.wait_for_selector(".legend:has-text('4 solving')")
        assert tab.text("#verdict h2") == "Solving"
        title = tab.page.locator(".cells i").nth(1).get_attribute("title")
        assert title == f"bus {SCRIPT_NAME}: solving, round {run.result.rounds}"
        dashboard.finish(run)
        tab.page.wait_for_selector("body[data-drawn=good]")
    assert tab.text("#verdict h2") == "Converged and verified"
    assert tab.text("#link") == "The run has ended."
    assert tab.text(".legend:has(i)") == "5 converged"
    assert tab.chart_titles() == RUN_CHARTS
    assert set(tab.hover_labels("Feeder", "inverter")) == AWKWARD_LABELS
    tab.assert_nothing_was_injected()
    assert all(url.startswith(dashboard.url) for url in tab.urls)
    assert tab.complaints == []


@pytest.mark.slow
def test_the_live_page_shows_drops_and_resends_while_the_agents_run(tab, tmp_path):
    plan = plan_file(tmp_path, link=[{"between": ["5", "6"], "drop": 0.4, "delay_ms": 5}])
    endless = ("--stop", "never", "--max-rounds", 10**9, "--faults", plan, "--dashboard")
    with start_command("run", BARAN_WU, "--workers", 2, *endless) as process:
        try:
            tab.open(re.search(r"http://\S+", process.stderr.readline().decode())[0])
            tab.card("Faults over time").locator(".legendtext", has_text="resent").wait_for()
            tab.card("Feeder").locator(".legendtext", has_text="% dropped").wait_for()
            assert tab.text("#verdict h2") == "Solving"
            assert re.search(r"1 rule for links\. Of .* dropped, .* resent", tab.text("#faults"))
            hovered = tab.hover_labels("Feeder", "links")
            assert any(re.match(r"[56] → [56]: [\d,]+ dropped and", text) for text in hovered)
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=60)
        finally:
            process.kill()
    tab.page.wait_for_selector("body[data-drawn=warn]")
    assert "Faults over time" in tab.chart_titles()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal_number", "selector"),
    [(signal.SIGINT, "#verdict h2:text-is('Interrupted')"), (signal.SIGKILL, "#link.bad")],
)
def test_an_open_page_learns_how_the_command_ended(tab, signal_number, selector):
    options = ("--workers", 1, "--delay", 500, "--dashboard", "--json")
    with start_command("run", BARAN_WU, *options) as process:
        try:
            tab.open(re.search(r"http://\S+", process.stderr.readline().decode())[0])
            tab.page.wait_for_selector(".legend:has-text('33 solving')")
            process.send_signal(signal_number)
            output, _ = process.communicate(timeout=60)
        finally:
            process.kill()
    tab.page.wait_for_selector(selector)
    if signal_number == signal.SIGINT:
        assert (process.returncode, json.loads(output)["status"]) == (130, "interrupted")


@pytest.mark.slow
def test_both_tracking_pages(tab, tmp_path):
    feeder, steps = awkward_feeder(), []
    profile = tmp_path / "<img src=x onerror=window.ran=true>.csv"
    profile.write_text("time,load,pv\n0,1,1\n60,1.3,0.5\n120,0.7,1\n")
    options = {"algorithm": "sweep", "engine": "sim", "out": str(tmp_path)}
    varmesh.track(feeder, profile, **options)
    result = follow(pose_task(feeder, {"profile": profile, **options}), watchers=[steps.append])
    tab.open_report(tmp_path)
    assert profile.stem in tab.text("#subtitle")
    assert tab.card("Controllers").locator("tbody tr").count() == 5
    reported = tab.chart_titles()
    assert {"Voltage over time", "Loss over time", "Feeder"} <= set(reported)
    tab.assert_nothing_was_injected()

    problem = pose_problem(feeder, {"algorithm": "sweep", "dashboard": True})
    with open_dashboard(problem.settings, lambda: LiveTrack(problem)) as dashboard:
        dashboard.watchers[0](steps[0])
        tab.open(dashboard.url)
        assert "Step 1 of 3" in tab.text("#verdict")
        dashboard.finish(result)
        tab.page.wait_for_selector("body[data-drawn=good]")
    assert tab.chart_titles() == reported
    assert set(tab.hover_labels("Feeder", "inverter")) == AWKWARD_LABELS
    tab.assert_nothing_was_injected()
    assert tab.complaints == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: random_tree(5000, seed=1), {"algorithm": "local"}),
        (lambda: shaped([None, *range(250)]), {"algorithm": "local"}),
        (lambda: shaped([None, 0, 1, None, 3, 3]), {"algorithm": "sweep"}),
        (lambda: chain("abc", p_load_kw=1e5), {}),
    ],
    ids=["bush", "chain", "forest", "collapse"],
)
def test_every_bus_is_drawn(tab, tmp_path, build, options):
    feeder = build()
    write_run_report(finished_run(feeder, **options), tmp_path)
    tab.open_report(tmp_path)
    drawn = tab.card("Feeder").evaluate(
        """(card) => new Set([...card.querySelectorAll(".scatterlayer .point")]
            .map((point) => point.getAttribute("transform"))).size"""
    )
    assert drawn == len(feeder)


@pytest.mark.slow
def test_a_link_of_a_running_controller_is_cut_and_healed_from_the_page(tab, tmp_path):
    (day := tmp_path / "day.csv").write_text(
        "time,load,pv\n" + "".join(f"{second},1,1\n" for second in range(300))
    )
    flags = "--algorithm", "admm-online", "--workers", 2, "--profile", day, "--dashboard-control"
    with start_command("track", BARAN_WU, *flags, "--out", tmp_path / "out") as process:
        try:
            tab.open(announced(process.stderr.readline().decode()))
            tab.page.wait_for_selector("#verdict h2:text-is('Tracking')")
            form = tab.card("Change the network")
            form.get_by_label("Link").select_option("5 – 6")
            for button, text in (("Cut", "5 – 6 cut"), ("Heal", "5 – 6 healed")):
                form.get_by_role("button", name=button).click()
                tab.card("Live changes").get_by_text(text).wait_for()
                tab.page.locator(".main-svg text", has_text=text).first.wait_for()
                tab.card("Feeder").locator(".legendtext", has_text="% dropped").wait_for()
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=60)
        finally:
            process.kill()
    result = varmesh.load_result(tmp_path / "out/result.json")
    assert [change.text for change in result.live_changes] == ["5 – 6 cut", "5 – 6 healed"]
    assert [change["cut"] for change in result.settings["fault_plan"]["change"]] == [True, False]
    assert {(x.sender, x.receiver) for x in result.links if x.dropped} == {("5", "6"), ("6", "5")}


@pytest.mark.slow
def test_the_report_draws_a_traced_link_as_a_sequence_chart(tab, tmp_path):
    options = {"algorithm": "sweep", "drop": 0.3, "delay": 5, "trace": tmp_path / "trace.csv"}
    varmesh.run(awkward_feeder(), engine="sim", out=tmp_path / "out", **options)
    tab.open_report(tmp_path / "out")
    legend = tab.card("One link's exchange").locator(".legendtext").all_text_contents()
    assert {"message", "resent", "dropped"} <= set(legend)
    tab.assert_nothing_was_injected()
