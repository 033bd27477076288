"""Writes a root file system for `docker import` to standard output, on Linux.

It holds this interpreter, its standard library without any installed package, the few programs that
the Dockerfile runs, and the shared libraries of all these. It needs neither root nor a network.
"""

import os
import re
import shutil
import ssl
import subprocess
import sys
import sysconfig
import tarfile
from collections.abc import Iterator
from pathlib import Path

PROGRAMS = ("sh", "id", "mkdir", "rm", "setpriv", "stat")
# Binary wheels expect these of the system, and name look-ups load the last three.
SYSTEM_LIBRARIES = (
    "libstdc++.so.6 libz.so.1 libdl.so.2 libpthread.so.0 librt.so.1 libutil.so.1 "
    "libresolv.so.2 libnss_dns.so.2 libnss_files.so.2"
)
LEFT_OUT = re.compile(r"site-packages|dist-packages|test|idlelib|config-.*|.*\.opt-\d\.pyc")
CERTIFICATES = Path("/etc/ssl/certs/ca-certificates.crt")


def standard_library() -> Iterator[Path]:
    # Debian keeps the pip that `venv` installs apart from the rest.
    wheels = sysconfig.get_config_var("WHEEL_PKG_DIR")
    for top in filter(None, (sysconfig.get_path("stdlib"), wheels)):
        for folder, folders, names in os.walk(top):
            folders[:] = (name for name in folders if not LEFT_OUT.fullmatch(name))
            yield from (Path(folder, name) for name in names if not LEFT_OUT.fullmatch(name))


def shared_libraries(binaries: list[Path]) -> set[Path]:
    environment = {**os.environ, "LD_PRELOAD": SYSTEM_LIBRARIES}
    listing = subprocess.run(["ldd", *binaries], capture_output=True, text=True, env=environment)
    paths = re.findall(r"(/\S+) \(0x", listing.stdout)
    return {Path(os.path.normpath(path)) for path in paths}


def program(name: str) -> Path:
    return Path(shutil.which(name) or sys.exit(f"A local base image needs the program {name}."))


def contents(python: Path) -> dict[Path, Path]:
    """Each path in the image, with the file of this machine that goes there."""
    programs = {Path("/bin", name): program(name) for name in PROGRAMS}
    library = list(standard_library())
    binaries = [python, *programs.values(), *(path for path in library if path.suffix == ".so")]
    in_place = [python, *library, *shared_libraries(binaries), Path("/etc/ld.so.cache")]
    # A network that blocks registries often has its own certificate authority.
    trusted = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile or CERTIFICATES
    files = {path: path for path in in_place} | programs | {CERTIFICATES: Path(trusted)}
    return {path: source for path, source in files.items() if source.is_file()}


def entry(path: Path, kind: bytes, mode: int = 0o755) -> tarfile.TarInfo:
    info = tarfile.TarInfo(str(path.relative_to("/")))
    info.type, info.mode = kind, mode
    return info


def main() -> None:
    if sys.platform != "linux" or sys.version_info < (3, 11):
        sys.exit("A local base image needs Linux and Python 3.11 or later.")
    python = Path(sys.executable).resolve()
    files = contents(python)
    with tarfile.open(fileobj=sys.stdout.buffer, mode="w|") as archive:
        for folder in sorted({folder for path in files for folder in path.parents}):
            archive.addfile(entry(folder, tarfile.DIRTYPE))
        archive.addfile(entry(Path("/tmp"), tarfile.DIRTYPE, 0o1777))
        for path, source in files.items():
            info, status = entry(path, tarfile.REGTYPE), source.stat()
            # Compiled modules are valid only while their source keeps its time.
            info.size, info.mtime = status.st_size, int(status.st_mtime)
            with source.open("rb") as data:
                archive.addfile(info, data)
        link = entry(Path("/bin/python3"), tarfile.SYMTYPE)
        link.linkname = str(python)
        archive.addfile(link)


if __name__ == "__main__":
    main()
