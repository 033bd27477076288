"""What the author of an algorithm or a controller needs. It loads no numpy."""

from agents.algorithm import Algorithm, IterativeAlgorithm, Residual
from agents.algorithms.sweep import Sweep
from agents.controller import Action, Controller, Heard, Inbox
from agents.method import Parameter
from agents.model.neighbourhood import Channel, Neighbourhood
from agents.model.site import Site
from protocol.codec import wire
from protocol.control import Status
from protocol.local import BusData, Rules
from protocol.measurement import Measurement
from protocol.sums import total

__all__ = [
    "Action",
    "Algorithm",
    "BusData",
    "Channel",
    "Controller",
    "Heard",
    "Inbox",
    "IterativeAlgorithm",
    "Measurement",
    "Neighbourhood",
    "Parameter",
    "Residual",
    "Rules",
    "Site",
    "Status",
    "Sweep",
    "total",
    "wire",
]
