"""OpenDSS as the plant of a script: `simulator` runs it, and `mirror` keeps a feeder in step."""

from scenarios.plant.opendss.plant import ScriptPlants

__all__ = ["ScriptPlants"]
