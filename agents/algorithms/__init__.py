"""The registry. An algorithm is one module here and one line below."""

from importlib import import_module

from agents.algorithm import Algorithm

# Imported on demand, so that an agent's process holds only the algorithm that it runs.
ALGORITHMS = {
    "admm": "agents.algorithms.admm.rounds:Admm",
    "admm-nov": "agents.algorithms.admm.without_voltage:AdmmNoV",
    "dual-ascent": "agents.algorithms.dual_ascent:DualAscent",
    "admm-async": "agents.algorithms.admm.asynchronous:AdmmAsync",
    "sweep": "agents.algorithms.sweep:Sweep",
    "local": "agents.algorithms.baselines:LocalPolicy",
    "none": "agents.algorithms.baselines:NoControl",
}


def load_algorithm(name: str) -> type[Algorithm]:
    module, _, class_name = ALGORITHMS[name].partition(":")
    algorithm: type[Algorithm] = getattr(import_module(module), class_name)
    return algorithm
