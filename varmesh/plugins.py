"""What the author of an algorithm needs. It loads no numpy, so an agent's process stays small."""

from agents.algorithm import Algorithm, IterativeAlgorithm, Residual
from agents.algorithms.sweep import Sweep
from agents.model.neighbourhood import Channel, Neighbourhood
from agents.model.site import Site
from protocol.codec import wire
from protocol.control import Status
from protocol.local import BusData, Rules
from protocol.measurement import Measurement
from protocol.sums import total

__all__ = [
    "Algorithm",
    "BusData",
    "Channel",
    "IterativeAlgorithm",
    "Measurement",
    "Neighbourhood",
    "Residual",
    "Rules",
    "Site",
    "Status",
    "Sweep",
    "total",
    "wire",
]
