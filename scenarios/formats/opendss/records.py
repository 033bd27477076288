"""What passes between varmesh and the child process that runs OpenDSS. Units are OpenDSS's."""

import numpy as np
from msgspec import Struct

from scenarios.errors import InputError
from scenarios.shapes import Shapes
from scenarios.tree import Phasors

# Complex numbers, each as its real and its imaginary part.
Complexes = list[float]
# In these models of a load, neither LoadMult nor growth changes the kvar.
FIXED_KVAR_MODELS = (6, 7)


class ScriptJob(Struct, tag=True):
    """Run a script in a new copy of OpenDSS, and describe its circuit as a snapshot."""

    path: str
    # Commands that add to the circuit, before its controls settle.
    additions: list[str]
    # Commands that freeze the controls and apply setpoints. With none, the controls settle anew.
    edits: list[str] = []
    open_loops: bool = False
    moment: list[str] = []  # commands that take it to one time of its shapes


class Opening(Struct, tag=True):
    """Run a script in a new copy of OpenDSS, and keep the circuit as the script leaves it."""

    path: str
    additions: list[str]


class Order(Struct, tag=True):
    """Run commands in one of the copies, which are numbered from 0, and tell its state."""

    copy: int
    commands: list[str]
    solves: bool = True
    # The elements of which to tell the power drawn, and the admittance.
    drawing: list[str] = []
    passives: list[str] = []
    # The PV systems of which to tell the power, before the solve with their limits, or after it.
    probed: list[str] = []
    giving: list[str] = []
    # Solve the present time as the end of a step of this length, and let no time pass.
    within_step_s: float = 0.0
    smooths_shapes: bool = False  # first make every shape move linearly between its points
    q_kvar: list[float] = []  # for the PV systems of `giving`; far quicker than commands


Request = ScriptJob | Opening | Order


class Element(Struct):
    name: str  # with its class, as in Line.650632
    buses: list[str]
    nodes: list[list[int]]  # of each terminal's conductors; 0 is the ground
    phases: int
    closed: list[list[bool]]


class Passive(Element):
    """A line, transformer, reactor or capacitor, or the source's impedance."""

    siemens: Complexes
    lossy: bool
    amps: float
    delta: list[bool]  # of each winding; empty unless it is a transformer
    length: float = 0.0  # a line's, in its own units


class Converter(Element):
    """A load, generator, storage unit or PV system."""

    delta: bool
    kv: float
    model: int
    v_min_pu: float
    v_max_pu: float
    drawn_amps: Complexes
    # A load's at its rated voltage. A PV system's are what it injects.
    p_kw: float = 0.0
    q_kvar: float = 0.0
    # Further properties, by their names in OpenDSS.
    numbers: dict[str, float] = {}
    zipv: list[float] = []
    # A PV system's efficiency: the panels' power per kVA at each point, and the efficiency there.
    efficiency: tuple[list[float], list[float]] | None = None
    # `Set LoadModel=Admittance` makes it one, whatever its model.
    as_admittance: bool = False
    # A load's growth follows a shape of its own, which `p_kw` and `q_kvar` leave out.
    own_growth: bool = False
    # It is at one time of its shapes, which they leave out too.
    is_shaped: bool = False


class Relay(Struct):
    """What a regulator holds: |V/pt_ratio − drop·I| within a band, at one node of its winding."""

    bus: str
    node: int
    pt_ratio: float
    drop_ohm: tuple[float, float]
    band_volts: tuple[float, float]


class Travel(Struct):
    """The positions of a mover. A value is a tap's ratio, or the kvar of a bank."""

    position: int
    value: float
    lowest: int
    values: list[float]
    commands: list[tuple[str, ...]]  # that take it to each position
    samples: dict[int, Passive]  # its element at two or three of them, from the lowest as 0
    tapped_bus: str = ""


class Mover(Struct):
    """A regulator or a capacitor bank, with the control that moves it."""

    kind: str  # tap or capacitor
    element: str  # with its class
    control: str
    relay: Relay | None = None
    travel: Travel | None = None  # only in a circuit's description

    @property
    def key(self) -> str:
        return f"{self.kind}:{self.element.partition('.')[2].lower()}"


class State(Struct):
    """The answer to an `Order`. Its lists are in the order of that one's names."""

    converged: bool = False
    settled: bool = True  # False if the controls were still acting at their last iteration
    loss_kw: float = 0.0
    bought_kw: float = 0.0
    volts: bytes = b""  # complex, in the order of the copy's nodes
    source_amps: Complexes = []
    drawn_kva: Complexes = []
    # Each one's kW, its lowest and highest kvar, and the kW that its rating cuts off.
    probed: list[tuple[float, float, float, float]] = []
    given: list[tuple[float, float]] = []
    positions: list[int] = []  # of the circuit's movers
    passives: list[Passive] = []  # those asked for, and the movers that have moved


class Solution(Struct):
    loss_kw: float
    nodes: list[str]  # as bus.node
    volts: Complexes


class Circuit(Struct):
    """A solved circuit. After an `Opening`, or a job with edits, it holds only the solution."""

    solution: Solution
    base_kv: dict[str, float] = {}  # of each bus, from node to ground
    source: Passive | None = None
    source_amps: Complexes = []
    passives: list[Passive] = []
    converters: list[Converter] = []
    positive_sequence: bool = False
    # Commands that open the loops, and those that leave the controls where they settled.
    opening: list[str] = []
    freezing: list[str] = []
    notes: list[str] = []
    loop_notes: list[str] = []
    # The script as it was run, and the file behind each plain name in it.
    transcript: list[str] = []
    data_files: dict[str, str] = {}
    # All that the script reads, also by commands that are skipped.
    files: list[str] = []
    movers: list[Mover] = []
    mode: str = "snap"  # in which the script ends
    controls_act: bool = True
    has_meter: bool = False
    shapes: Shapes | None = None
    coordinates: dict[str, tuple[float, float]] = {}


class Answer(Struct):
    circuit: Circuit | None = None
    state: State | None = None
    refusal: str = ""


def quoted(name: str) -> str:
    """A name or path as one word of a command."""
    if all(letter.isalnum() or letter in "._-" for letter in name):
        return name
    for opening, closing in map(tuple, ('""', "''", "[]", "{}", "()")):
        if closing not in name and "\n" not in name:
            return f"{opening}{name}{closing}"
    raise InputError(f"the name {name[:200]!r} cannot be written in an OpenDSS command")


def phasors(numbers: Complexes) -> Phasors:
    return np.array(numbers, dtype=float).view(complex)
