"""Opening the copies of a script's circuit."""

from typing import cast

from scenarios.formats.opendss.records import Opening, Order
from scenarios.plant.base import LivePlant, Plant
from scenarios.plant.opendss.copy import ScriptPlant
from scenarios.plant.opendss.live import ScriptLivePlant
from scenarios.plant.opendss.mirror import REAL
from scenarios.plant.opendss.simulator import Simulator


class ScriptPlants(Simulator):
    def open(self, as_built: bool = False, is_commanded: bool = False) -> Plant:
        copy, self._copies = self._copies, self._copies + 1
        circuit = self._child.ask(Opening(self._origin.path, list(self._origin.additions))).circuit
        opening = [*self.commands.opening(as_built, is_commanded), "set controlmode=off"]
        state = self._child.ask(Order(copy, opening, passives=list(self._lengths))).state
        assert circuit and state
        self._smooth(copy)
        for passive in state.passives[: len(self._lengths)]:
            self.mirror.learn(passive, REAL)
        return ScriptPlant(self, copy, self.mirror.places(circuit.solution.nodes), state)

    def open_live(self) -> LivePlant:
        return ScriptLivePlant(self, cast(ScriptPlant, self.open()))
