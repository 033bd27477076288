"""The child process: it confines itself, puts a script on the bench, and writes down the answer."""

import sys
from pathlib import Path

import msgspec

from scenarios.errors import InputError
from scenarios.formats.opendss.bench import Bench
from scenarios.formats.opendss.confinement import confine
from scenarios.formats.opendss.records import Answer, ScriptJob
from scenarios.formats.opendss.sandbox import ANSWER, JOB


def main() -> None:
    job = msgspec.msgpack.decode(Path(JOB).read_bytes(), type=ScriptJob)
    # OpenDSSDirect.py would spend a second on loading pandas, for tables that are not asked for.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    import opendssdirect as dss

    for allow in ("AllowEditor", "AllowForms", "AllowDOScmd", "AllowChangeDir"):
        getattr(dss.Basic, allow)(False)
    dss.Basic.DataPath(str(Path.cwd()))
    confine(job.seconds)
    try:
        bench = Bench(dss, job)
        answer = Answer(bench.confirm(job.edits) if job.edits else bench.describe(job.open_loops))
    except InputError as error:
        answer = Answer(refusal=str(error))
    except dss.DSSException as error:
        answer = Answer(refusal=f"{job.path}: OpenDSS says: {' '.join(error.args[1].split())}")
    Path(ANSWER).write_bytes(msgspec.msgpack.encode(answer))


if __name__ == "__main__":
    main()
