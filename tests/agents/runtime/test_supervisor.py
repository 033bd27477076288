"""Each kind of supervisor, in an interpreter of its own, since one of them forks."""

import json
import subprocess
import sys

import psutil
import pytest

from tests.support import alive, wait_until

JOBS = """
import os, time

def prepare(_):
    print("noise")

def job(argument, parent):
    print("noise")
    parent.tell(os.getpid())
    if argument == "fail":
        raise ValueError("planted")
    while argument == "deaf" or (argument == "wait" and not parent.stop_asked()):
        time.sleep(0.02)
    parent.tell("bye")
"""
OWNER = """
import json, sys
from agents.runtime.supervisor import *
from jobs import job, prepare

children, events = {make}, []
for key, argument in enumerate({arguments}):
    children.start(key, argument)
while sum(type(event.message) is int for event in events) <= key or 0 in children.running:
    events += children.listen(0.1)
print(json.dumps(events), flush=True)
sys.stdin.readline()
print(json.dumps(children.stop(grace_s=1)), flush=True)
"""
KINDS = ["Forker(job)", "Spawner(job)", "ForkServer(job, prepare, None)"]


def start_owner(folder, make, arguments):
    (folder / "jobs.py").write_text(JOBS)
    (folder / "owner.py").write_text(OWNER.format(make=make, arguments=arguments))
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, folder / "owner.py"], text=True, **pipes)


def next_events(owner):
    return json.loads(next(line for line in owner.stdout if line.startswith("[")))


@pytest.mark.parametrize("make", KINDS)
def test_messages_come_before_the_end_and_a_child_that_will_not_stop_is_killed(tmp_path, make):
    with start_owner(tmp_path, make, ["fail", "wait", "deaf"]) as owner:
        events = next_events(owner)
        owner.stdin.close()
        last_words = [event[:2] for event in next_events(owner) if event[1]]
        assert "ValueError: planted" in owner.stderr.read()
    assert [code for key, _, code in events if key == 0] == [None, 1]
    assert last_words == ([] if "Server" in make else [[1, "bye"]])
    assert not any(psutil.pid_exists(pid) for _, pid, _ in events if pid)


@pytest.mark.parametrize("make", KINDS)
def test_no_child_outlives_a_killed_owner(tmp_path, make):
    with start_owner(tmp_path, make, ["end", "wait"]) as owner:
        next_events(owner)
        family = psutil.Process(owner.pid).children(recursive=True)
        owner.kill()
    assert family
    wait_until(lambda: not any(map(alive, family)), timeout_s=20)
