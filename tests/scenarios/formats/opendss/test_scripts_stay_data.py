"""What a script may and may not do, and the message for each way in which it can be wrong."""

import os
import subprocess
import sys

import psutil
import pytest

from scenarios.errors import InputError
from scenarios.formats.opendss import sandbox
from scenarios.formats.opendss.reader import read_script
from scenarios.formats.opendss.script import Script
from scenarios.reading import ReadOptions
from tests.three_phase.circuits import STREET, new_context, read, script


@pytest.fixture
def run_here(tmp_path, monkeypatch):
    """The screening alone, in this process, which saves starting a child for each line."""
    dss = new_context()
    monkeypatch.chdir(tmp_path)
    return lambda text: Script(dss).run_file(script(tmp_path, STREET + text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("DOScmd echo hello", "line 6: the command DOScmd is not run"),
        ("dos echo hello", "the command dos is not run"),
        ("var @c=doscmd\n@c echo hello", "line 7: the command doscmd is not run"),
        ("new generator.g bus1=end UserModel=absent.so", "usermodel=absent.so: no user library"),
        ("new generator.g bus1=end\n~ sh=absent.so", "shaftmodel=absent.so"),
        ("new generator.g bus1=end h=1 2 absent.so", "usermodel=absent.so"),
        ("new storage.s bus1=end\nstorage.s.dynadll=absent.so", "dynadll=absent.so"),
        ("new pvsystem.p bus1=end\nus=absent.so", "usermodel=absent.so"),
        ("new pvsystem.p bus1=end\nbatchedit pvsystem..* userm=absent.so", "usermodel=absent.so"),
        ("var @k=generator\nnew @k.g bus1=end usermodel=absent.so", "usermodel=absent.so"),
        ('new "loadshape.../out" npts=1 mult=[1] action=dblsave', "is a path"),
        ("redirect Nowhere.dss", "line 6: cannot find 'Nowhere.dss'"),
        ("redirect FEEDER.DSS", "the redirects never end: feeder.dss"),
        ("new line.x colour=red", 'line 6: OpenDSS says: Unknown parameter "colour"'),
        ("name,parent", "line 6: 'name' is no OpenDSS command"),
        ("set colour=red", "'colour' is no OpenDSS option"),
    ],
)
def test_refused_lines(run_here, text, message):
    with pytest.raises(InputError, match=message):
        run_here(text)


def test_a_script_from_windows_opens_and_leaves_nothing_behind(tmp_path):
    folder = tmp_path / "My (old) feeder"
    (folder / "Parts").mkdir(parents=True)
    (folder / "Parts" / "Shape.csv").write_text("700\n")
    loads = "new loadshape.s npts=1 mult=(file=SHAPE.CSV) useactual=yes action=dblsave\r\n"
    loads += "new line.süd bus1=end bus2=Südstraße\r\nnew load.süd bus1=Südstraße yearly=s\r\n"
    (folder / "Parts" / "Loads.DSS").write_bytes(loads.encode("cp1252"))
    (folder / "Bases.dss").write_text("calcv\n", encoding="utf-16")
    master = script(
        folder,
        STREET
        + f"""/*
        doscmd echo this is a comment
        */
        set editor="touch {tmp_path}/edited" datapath=. demandinterval=yes recorder=yes
        redirect .\\parts\\loads.dss
        redirect "C:\\Users\\someone\\bases.dss"
        new energymeter.m line.main
        solve
        show voltages
        export voltages "{tmp_path}/exported.csv"
        save circuit dir="{tmp_path}/saved"
        plot profile
        fileedit bases.dss
        buscoords absent.csv
        """.replace("        ", ""),
    )
    before = sorted(tmp_path.rglob("*"))
    feeder = read_script(master, ReadOptions())
    assert sorted(tmp_path.rglob("*")) == before
    assert (feeder.buses[-1].name, feeder.buses[-1].p_load_kw) == ("südstraße", 700)
    assert "Skipped the script's output: show, export, save, plot, fileedit." in feeder.notes
    assert any("cp1252" in note for note in feeder.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STREET.partition("set")[0], "no voltage base for grid, end"),
        (STREET + "new isource.i bus1=end amps=1", "no model of Isource.i"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("! only a comment", "defines no circuit"),
                (STREET + "new vsource.other bus1=end", "one source, not Vsource.source, Vsou"),
                (STREET + "new pvsystem.p bus1=end balanced=yes", "PVSystem.p with Balanced=yes"),
                (
                    STREET + "set allowduplicates=yes\nnew load.end bus1=end",
                    "2 elements named Load",
                ),
                (STREET + "set frequency=180", "base frequency of 180"),
                (STREET + "load.end.kw=9e4 vminpu=0 vlowpu=0", "own power flow does not converge"),
                (
                    STREET + "new line.a bus1=end bus2=c\nnew line.b bus1=c bus2=grid\ncalcv",
                    "Line.a closes a loop through the buses c, grid, end",
                ),
            ]
        ),
    ],
)
def test_refused_circuits(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.slow
def test_an_endless_simulation_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(sandbox, "MAX_CPU_S", 3)
    with pytest.raises(InputError, match="line 6: OpenDSS was stopped after the limit of 3 s"):
        read(tmp_path, STREET + "solve mode=yearly number=2000000000")
    assert not [p for p in psutil.Process().children() if "opendss.child" in str(p.cmdline())]


@pytest.mark.slow
def test_running_out_of_memory_is_one_message(tmp_path):
    with pytest.raises(InputError, match=r"line 6: OpenDSS (crashed|says)"):
        read(tmp_path, STREET + "new line.wide phases=30000")


@pytest.mark.skipif(sys.platform != "linux", reason="Landlock is Linux's")
def test_the_kernel_stops_what_the_screening_might_miss(tmp_path):
    (tmp_path / "own").mkdir()
    attempts = """
import ctypes, os, sys
from scenarios.formats.opendss.confinement import confine
if ctypes.CDLL(None).syscall(444, None, 0, 1) < 1:
    os._exit(77)
confine(10)
open("inside", "w").close()
os.system("echo hello > by-a-shell")
try:
    open("../outside", "w")
finally:
    os._exit(0)
"""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with subprocess.Popen(
        [sys.executable, "-c", attempts],
        cwd=tmp_path / "own",
        env=environment,
        stdin=subprocess.PIPE,
    ) as child:
        if child.wait(60) == 77:
            pytest.skip("this kernel has no Landlock")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["inside", "own"]


def test_without_the_extra_the_message_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(InputError, match=r"pip install 'varmesh\[opendss\]'"):
        read(tmp_path, STREET)
