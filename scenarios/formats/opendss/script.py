"""Handing a script to OpenDSS one command at a time, and only the commands that are data.

OpenDSS's own tokeniser splits each line. Files are opened here, so that paths and code pages from
Windows work, and redirects have a limit.
"""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from scenarios.errors import InputError, some_of
from scenarios.files import read_bytes
from scenarios.formats.opendss.paths import find
from scenarios.formats.opendss.records import quoted
from scenarios.formats.opendss.sandbox import PLACE
from scenarios.formats.sheets.text import decode

MAX_FILE_BYTES = 200_000_000
MAX_DEPTH = 32
MAX_FILES = 20_000

EDITING = {"new", "edit", "more", "m", "~", "batchedit"}
BUILDING = EDITING | set(
    """select solve enable disable reset open close next sample clear clearall calcvoltagebases
    setkvbase buildy init allocateloads makebuslist makeposseq reduce reconductor _initsnap
    _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow setloadandgenkv
    updatestorage reprocessbuses var cleanup finishtimestep remove""".split()  # noqa: SIM905
)
# These start programs or threads, or change the circuit by way of files. All the commands that
# are in neither set only report, draw or write.
REFUSED = set(
    """doscmd connect disconnect newactor solveall clone estimate capacity obfuscate
    rephase""".split()  # noqa: SIM905
)
# These read a file of coordinates or identifiers. Only the first two are used, and by varmesh.
LABELLING = {"buscoords", "latlongcoords", "giscoords", "uuids"}
# Options that name a program or a file, or have files written.
OUTPUT_OPTIONS = set(
    """editor casename demandinterval diverbose log recorder querylog tracecontrol overloadreport
    voltexceptionreport showexport showreports registryupdate dssvisualizationtool parallel
    activeactor cpu""".split()  # noqa: SIM905
)
LIBRARY_CLASSES = ("generator", "pvsystem", "storage", "capcontrol")
LIBRARY_PROPERTIES = {"usermodel", "shaftmodel", "dynadll"}

_DATA_FILE = re.compile(
    r"""\b((?:file|(?:csv|sng|dbl|pqcsv)\w*)\s*=\s*)"""
    r"""(?:"([^"]+)"|'([^']+)'|[(\[]([^)\]]+)[)\]]|([^\s,)\]}"']+))""",
    re.IGNORECASE,
)
_CLIMBS = re.compile(r"\.\.[/\\]")
# The tokeniser crashes on a variable, so it sees this in place of the @.
_AT = "\x01"

_TOO_MANY_CONTROL_ITERATIONS = 485

Token = tuple[str, str]


class UnsettledError(InputError):
    """The controls still acted after the most iterations that they are allowed."""


class Script:
    """Runs a script's commands, and keeps what it needs to tell the user where one is wrong."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        executive = dss.Executive
        self._commands = tuple(
            executive.Command(i + 1).lower() for i in range(executive.NumCommands())
        )
        self._options = tuple(
            executive.Option(i + 1).lower() for i in range(executive.NumOptions())
        )
        self._classes = {name.lower() for name in dss.Basic.Classes()}
        self._properties = {name: self._property_names(name) for name in LIBRARY_CLASSES}
        dss.Text.Command("clear")
        self._folder = Path()
        self._reading: list[Path] = []
        self._files = 0
        self._skipped: dict[str, None] = {}
        self._notes: dict[str, None] = {}
        self.transcript: list[str] = []
        self.data_files: dict[str, str] = {}
        self.files: dict[str, None] = {}
        self.coordinates: dict[str, tuple[float, float]] = {}
        self._place = ""
        # Where each element was defined.
        self._places: dict[str, str] = {}
        # Tells the parent where the script stood, if the library crashes.
        self._place_file = os.open(PLACE, os.O_WRONLY | os.O_CREAT, 0o600)

    @property
    def notes(self) -> list[str]:
        skipped = f"Skipped the script's output: {some_of(self._skipped)}."
        return [*self._notes, *([skipped] if self._skipped else [])]

    def run_file(self, path: Path) -> None:
        data = read_bytes(path, MAX_FILE_BYTES)
        try:
            # Some published scripts have stray NUL bytes, which OpenDSS reads past.
            text, guesses = decode(data, str(path), strays="\0")
        except InputError as error:
            # Its advice is meant for tables.
            cause = str(error).rpartition(";")[0]
            raise InputError(f"{cause}; save the script as UTF-8 text") from None
        self._notes.update(dict.fromkeys(f"{path.name}: {guess}" for guess in guesses))
        self.files[str(path)] = None
        self._reading.append(path.resolve())
        self._folder = path.parent
        commented = False
        for number, line in enumerate(text.split("\n"), start=1):
            if commented or line.startswith("/*"):
                commented = "*/" not in line
            elif line := line.strip():
                self.stand_at(f"{path}: line {number}")
                self._run_line(line)
        self._reading.pop()

    def stand_at(self, place: str) -> None:
        self._place = place
        os.pwrite(self._place_file, place.encode(errors="replace") + b"\0", 0)

    def command(self, text: str) -> None:
        self.transcript.append(text)
        self.run(text)

    def run(self, text: str) -> None:
        """Run a command, and leave it out of the transcript."""
        self.call(self._dss.Text.Command, text)

    def call(self, function: Callable[..., None], *arguments: str) -> None:
        """Call OpenDSS, and turn its error into a refusal."""
        try:
            function(*arguments)
        except self._dss.DSSException as error:
            if error.args[0] == _TOO_MANY_CONTROL_ITERATIONS:
                limit = self._dss.Solution.MaxControlIterations()
                cause = f"the controls still act at MaxControlIter={limit}; is a band too narrow?"
                raise UnsettledError(f"{self._place}: {cause}") from None
            raise self.refusal(f"OpenDSS says: {' '.join(error.args[1].split())[:400]}") from None

    def option(self, name: str) -> str:
        """The present value of one of `Set`'s options, in lower case."""
        self._dss.Text.Command(f"get {name}")
        return str(self._dss.Text.Result()).lower()

    def refusal(self, cause: str, about: str = "") -> InputError:
        """An error at the present line, or at the one that defined the element it is about."""
        return InputError(f"{self._places.get(about.lower(), self._place)}: {cause}")

    def _run_line(self, line: str) -> None:
        tokens = self._tokens(line)
        name, word = next(tokens, ("", ""))
        if name:
            # Class.name.property=value, with or without the class and the name.
            target, _, first = name.rpartition(".")
            self._screen(target, iter([(first, word), *tokens]))
            self.command(self._with_data_files(line))
            return
        if not word:
            return
        verb = _full_name(word.lower(), self._commands)
        if verb is None:
            raise self.refusal(f"{word[:60]!r} is no OpenDSS command")
        if verb in ("redirect", "compile"):
            self._redirect(next(tokens, ("", ""))[1], stay=verb == "compile")
        elif verb == "cd":
            self._change_folder(next(tokens, ("", ""))[1])
        elif verb in ("set", "solve"):
            # To OpenDSS that is only a warning, and the controls get more iterations later.
            with suppress(UnsettledError):
                self.command(" ".join([verb, *self._kept_options(tokens)]))
        elif verb in EDITING:
            more = verb in ("more", "m", "~")
            active = f"{self._dss.ActiveClass.ActiveClassName()}." if more else None
            target = active or next(tokens, ("", ""))[1]
            self._screen(target, tokens)
            if verb == "new":
                circuit = target.lower().startswith("circuit.")
                self._places["vsource.source" if circuit else target.lower()] = self._place
            self.command(self._with_data_files(line))
        elif verb in BUILDING:
            self.command(line)
        elif verb in REFUSED:
            raise self.refusal(
                f"the command {word} is not run: a script may only describe a feeder"
            )
        elif verb in LABELLING:
            if path := find(next(tokens, ("", ""))[1], self._folder):
                self.files[str(path)] = None
                self._read_coordinates(path, verb)
        elif verb == "setbusxy":
            given = {
                name or key: value
                for (name, value), key in zip(tokens, ("bus", "x", "y"), strict=False)
            }
            self._place_bus([given.get(key, "") for key in ("bus", "x", "y")])
        else:
            self._skipped[verb] = None

    def _read_coordinates(self, path: Path, verb: str) -> None:
        if verb in ("buscoords", "latlongcoords") and path.is_file():
            for line in read_bytes(path, MAX_FILE_BYTES).decode(errors="replace").splitlines():
                name, *numbers = re.split(r"[\s,]+", line.strip("\ufeff \t"))[:3]
                self._place_bus([name, *(numbers if verb == "buscoords" else numbers[::-1])])

    def _place_bus(self, words: list[str]) -> None:
        with suppress(ValueError):  # as in OpenDSS, a line that is no coordinate does no harm
            x, y = map(float, words[1:])
            if math.isfinite(x + y):
                self.coordinates[words[0].strip("\"'").lower()] = x, y

    def _tokens(self, line: str) -> Iterator[Token]:
        """Each value with its name, if it has one. As in OpenDSS, an empty value is the end."""
        parser = self._dss.Parser
        parser.CmdString(line.replace("@", _AT))
        while True:
            name, value = parser.NextParam(), parser.StrValue()
            if not value:
                return
            yield name.lower(), self._value_of(value.replace(_AT, "@"))

    def _value_of(self, text: str) -> str:
        """The text with a leading variable replaced, as OpenDSS will replace it."""
        if not text.startswith("@"):
            return text
        name = text.partition("^" if "^" in text else ".")[0]
        if not re.fullmatch(r"@\w+", name):
            raise self.refusal(f"{name[:60]!r} is no name of a variable")
        with suppress(self._dss.DSSException):
            # A variable that stands alone is replaced by its value, which `var` then looks up.
            self._dss.Text.Command(f"var {name}")
            value: str = self._dss.Text.Result()
            if value != "Variable not found":
                return value.removeprefix("{").removesuffix("}") + text[len(name) :]
        return text

    def _screen(self, target: str, tokens: Iterator[Token]) -> None:
        """Refuse a user's library, be its property named, shortened or only next in turn."""
        if _CLIMBS.search(target):
            raise self.refusal(f"the name {target[:60]!r} is a path; OpenDSS names files after it")
        kind, dot, _ = target.lower().partition(".")
        known = dot and kind in self._classes
        lists = [names for each, names in self._properties.items() if each == kind or not known]
        given = list(tokens) if lists else []
        for names in lists:
            position = -1
            for name, value in given:
                full = _full_name(name, names) if name else None
                position = names.index(full) if full else -1 if name else position + 1
                if 0 <= position < len(names) and names[position] in LIBRARY_PROPERTIES:
                    if value.lower() == "none":
                        continue
                    raise self.refusal(f"{names[position]}={value[:60]}: no user library is loaded")

    def _kept_options(self, tokens: Iterator[Token]) -> Iterator[str]:
        position = -1
        for name, value in list(tokens):
            option = _full_name(name, self._options) if name else None
            if name and option is None:
                raise self.refusal(f"{name[:60]!r} is no OpenDSS option")
            position = self._options.index(option) if option else position + 1
            option = self._options[min(position, len(self._options) - 1)]
            if option == "datapath":
                self._change_folder(value)
            elif option not in OUTPUT_OPTIONS:
                yield f"{option}={quoted(self._with_data_files(value))}"

    def _redirect(self, name: str, stay: bool) -> None:
        folder = self._folder
        path = find(name, folder) or find(f"{name}.dss", folder)
        if path is None:
            raise self.refusal(f"cannot find {name[:200]!r} from {folder}")
        if path.resolve() in self._reading:
            raise self.refusal(f"the redirects never end: {path.name} is being read already")
        self._files += 1
        if len(self._reading) >= MAX_DEPTH or self._files > MAX_FILES:
            raise self.refusal(f"the limit is {MAX_FILES:,} redirects, nested {MAX_DEPTH} deep")
        self.run_file(path)
        self._folder = path.parent if stay else folder

    def _change_folder(self, name: str) -> None:
        # A folder on the author's machine mostly stands for the script's own.
        self._folder = find(name, self._folder) or self._folder

    def _with_data_files(self, line: str) -> str:
        """The line with each file of numbers under a plain name in the child's own folder."""

        def linked(match: re.Match[str]) -> str:
            path = find(self._value_of(match[match.lastindex or 0]), self._folder)
            if path is None or not path.is_file():
                return match[0]
            link = f"data-{len(self.data_files) + 1}"
            self.data_files[link] = str(path)
            self.files[str(path)] = None
            Path(link).unlink(missing_ok=True)  # that of an earlier copy
            Path(link).symlink_to(path)
            return f"{match[1]}{link}"

        return _DATA_FILE.sub(linked, line)

    def _property_names(self, kind: str) -> tuple[str, ...]:
        """OpenDSS lists them only for an object that exists."""
        if not self._dss.Basic.NumCircuits():
            self._dss.Text.Command("new circuit.sample")
        with suppress(self._dss.DSSException):  # a control is made even without its capacitor
            self._dss.Text.Command(f"new {kind}.sample")
        return tuple(name.lower() for name in self._dss.Element.AllPropertyNames())


@cache
def _full_name(word: str, names: tuple[str, ...]) -> str | None:
    """OpenDSS takes any beginning of a name for the first name that has it."""
    return word if word in names else next((name for name in names if name.startswith(word)), None)
