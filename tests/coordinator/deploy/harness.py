"""A small feeder, real `varmesh` processes, and a coordinator in a thread of the test."""

import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count

import pytest
from click.testing import CliRunner

import varmesh
from coordinator.deploy.admission import SplitEngine
from coordinator.deploy.files import CoordinatorFile, read_record
from coordinator.deploy.split import restore_problem
from coordinator.run import execute
from coordinator.runtime.engines.remote import ListenOptions
from protocol.transport.addresses import parse_address
from protocol.transport.node_file import NodeFile
from tests.support import COMMAND, free_ports, plan_file, wait_until
from varmesh.cli import main

BUSES = ("sub", "a", "b", "c", "d")
# sub - a - b - c, with d on a. The lower voltage limit binds.
FEEDER = """\
bus,parent,r_ohm,x_ohm,p_load_kw,q_load_kvar,p_pv_kw,s_inverter_kva,v_nom_kv
sub,,,,,,,,12.47
a,sub,1.1,1.3,410,150,0,0,
b,a,1.7,1.9,620,260,100,700,
c,b,2.3,2.1,930,310,50,900,
d,a,0.9,0.8,375,125,200,450,
"""


def cannot_run(reason):
    """CI is meant to have what a test needs, so there a lack of it must not pass unseen."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def setpoints_of(document):
    return {bus["bus"]: bus["q_kvar"] for bus in document["buses"]}


def cli(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


class Process:
    def __init__(self, command, log_stem, **popen):
        self._out, self._err = log_stem.with_suffix(".out"), log_stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.popen = subprocess.Popen(
                list(map(str, command)), stdin=subprocess.DEVNULL, stdout=out, stderr=err, **popen
            )

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def wait(self, timeout_s=90):
        code = self.popen.wait(timeout_s)
        assert "Traceback" not in self.err, self.err
        return code

    def kill(self):
        self.popen.kill()
        self.popen.wait()


class Coordinator:
    def __init__(self, problem, make_engine, bind, secret_key, wait_s):
        self.said, self.round = [], 0
        self.interrupt = threading.Event()
        engine = make_engine(
            ListenOptions(parse_address(bind), secret_key, wait_s, self.said.append)
        )
        self._pool = ThreadPoolExecutor(1)
        self._future = self._pool.submit(self._run, problem, engine)

    def _run(self, problem, engine):
        with closing(engine):
            return execute(problem, self.interrupt.is_set, [self._watch], lambda _: engine).result

    def _watch(self, progress):
        self.round = progress.round

    def wait_until_said(self, text):
        return wait_until(lambda: next((line for line in self.said if text in line), None))

    def result(self, timeout_s=100):
        return self._future.result(timeout_s)

    def close(self):
        self.interrupt.set()
        self._pool.shutdown()


class Site:
    """A folder with the feeder in it, and everything that a test starts from there."""

    def __init__(self, folder, cleanup):
        self.folder, self._cleanup = folder, cleanup
        self.feeder = folder / "feeder.csv"
        self.feeder.write_text(FEEDER)
        self.port = free_ports()
        self._numbers = count()

    def expected(self, **options):
        return varmesh.run(self.feeder, **{"algorithm": "sweep", "engine": "sim", **options})

    def slowness(self, seconds):
        """A fault plan that stretches a solve to about this long, and changes nothing else."""
        round_ms = 1000 * seconds / self.expected().rounds
        return plan_file(self.folder, slow=[{"bus": "d", "round_ms": round_ms}])

    def split(self, *flags, out="nodes"):
        if "--host" not in flags and "--hosts" not in flags:
            flags = ("--host", f"127.0.0.1:{self.port + 1}", *flags)
        flags = ("--algorithm", "sweep", "--coordinator", f"127.0.0.1:{self.port}", *flags)
        done = cli("split", self.feeder, "--out", self.folder / out, *flags)
        assert done.exit_code == 0, done.output
        return self.folder / out

    def file_of(self, bus, out="nodes"):
        return next((self.folder / out).glob(f"*/bus-*-{bus}.json"))

    def node(self, bus, out="nodes"):
        return read_record(self.file_of(bus, out), NodeFile)

    def start(self, *words, prefix=(), **popen):
        return self.launch(*prefix, *COMMAND, *words, **popen)

    def launch(self, *command, **popen):
        process = Process(command, self.folder / f"process{next(self._numbers)}", **popen)
        self._cleanup.callback(process.kill)
        return process

    def agents(self, *buses, flags=()):
        return self.start("agent", *map(self.file_of, buses or BUSES), *flags)

    def coordinate(self, bind=None, wait_s=60):
        path = self.folder / "nodes" / "coordinator.json"
        stored = read_record(path, CoordinatorFile)
        problem, specs, _ = restore_problem(stored, path, {})

        def make_engine(listening):
            return SplitEngine(specs, listening, stored.members)

        return self.watch(problem, make_engine, bind or stored.bind, stored.secret_key, wait_s)

    def watch(self, *arguments):
        return self._cleanup.enter_context(closing(Coordinator(*arguments)))
