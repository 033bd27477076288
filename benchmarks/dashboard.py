"""How much an open live page slows a run with one process for each of 251 buses.

    python -m benchmarks.dashboard [--repeats N] [--browser]

Runs with and without the page take turns, and each is timed as a whole command. The page is a
client that asks for updates just as the page's script does, or with `--browser` a real Chromium on
this machine, which also draws them. Times are medians, with their range.
"""

import json
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from statistics import median
from urllib.request import ProxyHandler, build_opener

import click

WORKLOADS = (
    # Mostly start-up, which shows the page's fixed cost.
    "case3",
    # A step too small to converge, so that every run does the same number of rounds.
    "case3 --algorithm dual-ascent --alpha 1e-4 --max-rounds 600",
)
TIMEOUT_S = 900
REST_MS = 1000

# Follows the page at a URL until it has the verdict.
Viewer = Callable[[str], None]


def measure(repeats: int, browser: bool = False) -> str:
    """A Markdown table of each workload's seconds without and with the page."""
    lines = [
        "| `varmesh run` | no page, s | page open, s | slowdown |",
        "| --- | --- | --- | --- |",
    ]
    with _chromium() if browser else nullcontext(_poll) as viewer:
        for arguments in WORKLOADS:
            plain_s: list[float] = []
            watched_s: list[float] = []
            turns = [(plain_s, None), (watched_s, viewer)]
            for _ in range(repeats):
                for times_s, each_viewer in turns:
                    times_s.append(_time_run(arguments.split(), each_viewer))
                turns.reverse()  # so that neither always finds the caches warm
            percent = 100 * (median(watched_s) / median(plain_s) - 1)
            cells = (f"`{arguments}`", _spread(plain_s), _spread(watched_s), f"{percent:+.1f} %")
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _spread(times_s: Sequence[float]) -> str:
    return f"{median(times_s):.2f} ({min(times_s):.2f} to {max(times_s):.2f})"


def _time_run(arguments: Sequence[str], viewer: Viewer | None) -> float:
    command = [sys.executable, "-m", "varmesh", "run", *arguments, "--json"]
    command += ["--dashboard"] if viewer else []
    began_s = time.monotonic()
    pipe = subprocess.PIPE
    # Unbuffered, so that reading the first line leaves the rest to `communicate`.
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, bufsize=0) as process:
        try:
            with ThreadPoolExecutor(1) as pool:
                assert process.stderr
                first_line = process.stderr.readline().decode() if viewer else ""
                ending = pool.submit(_wait_for, process)
                if viewer and (url := re.search(r"http://\S+", first_line)):
                    viewer(url[0])
                elif viewer:
                    raise RuntimeError(f"no page was served: {first_line}")
                return ending.result() - began_s
        finally:
            process.kill()


def _wait_for(process: subprocess.Popen[bytes]) -> float:
    """When the run ended."""
    output, errors = process.communicate(timeout=TIMEOUT_S)
    if not output or json.loads(output)["status"] not in ("converged", "round_limit"):
        raise RuntimeError(f"the run failed: {errors.decode()}")
    return time.monotonic()


def _poll(url: str) -> None:
    def get(path: str) -> bytes:
        with build_opener(ProxyHandler({})).open(url + path, timeout=60) as response:
            return bytes(response.read())

    start = json.loads(get("").split(b'id="start">')[1].split(b"</script>")[0])
    update, deadline_s = start["update"], time.monotonic() + TIMEOUT_S
    path = f"state?viewer={start['viewer']}&rest_ms={REST_MS}&seen="
    while not update["final"] and time.monotonic() < deadline_s:
        update = json.loads(get(f"{path}{update['version']}") or "null") or update
    with suppress(OSError):  # the run may be gone before it has answered the confirmation
        get(f"{path}{update['version']}")


@contextmanager
def _chromium() -> Iterator[Viewer]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
        )

        def watch(url: str) -> None:
            with browser.new_page() as page:
                page.goto(url, timeout=TIMEOUT_S * 1000)
                drawn = "body[data-drawn]:not([data-drawn=busy])"
                page.wait_for_selector(drawn, timeout=TIMEOUT_S * 1000)

        yield watch


@click.command()
@click.option("--repeats", type=click.IntRange(min=1), default=5, show_default=True)
@click.option("--browser", is_flag=True, help="Watch in Chromium, which needs playwright.")
def main(repeats: int, browser: bool) -> None:
    click.echo(measure(repeats, browser))


if __name__ == "__main__":
    main()
