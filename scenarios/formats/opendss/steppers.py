"""A circuit's regulators and switched banks, as what each position does to its bus."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from protocol.steppers import TAP, Stepper, fitted
from scenarios.formats.opendss.branches import network_of
from scenarios.formats.opendss.records import Circuit, Passive
from scenarios.formats.opendss.topology import Joint, Node


def steppers_of(
    circuit: Circuit,
    joints: Mapping[str, Joint],
    nodes: Mapping[str, list[Node]],
    volts: Mapping[Node, complex],
) -> Iterator[tuple[int, Stepper]]:
    """Each with its bus's id. An element that several controls move counts once."""
    movers = {each.element.lower(): each for each in circuit.movers}
    for bus_id, joint in enumerate(joints.values()):
        above = nodes[joint.parent] if joint.parent else []
        for element in (*joint.feeding, *joint.shunts):
            if not ((mover := movers.get(element.name.lower())) and (travel := mover.travel)):
                continue
            # The network is a polynomial in a tap on this side, and in the inverse of one above.
            power = -1 if mover.kind == TAP and travel.tapped_bus == joint.parent else 1
            levels = tuple(value**power for value in travel.values)
            networks = [
                network_of(_with(joint, each), nodes[joint.name], above, circuit, volts).network
                for each in travel.samples.values()
            ]
            polynomial = fitted([levels[index] for index in travel.samples], networks)
            name, level = mover.key.partition(":")[2], travel.value**power
            yield (
                bus_id,
                Stepper(
                    mover.kind, (name,), travel.position, level, travel.lowest, levels, *polynomial
                ),
            )


def _with(joint: Joint, element: Passive) -> Joint:
    feeding, shunts = (
        [element if each.name.lower() == element.name.lower() else each for each in part]
        for part in (joint.feeding, joint.shunts)
    )
    return replace(joint, feeding=feeding, shunts=shunts)
