"""What the tests of a plant share."""

from dataclasses import replace

from varmesh.api import track

NOON, EVENING, CLOUD = (0.5, 1.0), (1.6, 0.0), (0.5, 0.6)


def minutes(*steps):
    """A profile from pairs of load and PV."""
    return [{"time": 60 * i, "load": load, "pv": pv} for i, (load, pv) in enumerate(steps)]


def fed_back(feeder, *steps, **options):
    usual = {"algorithm": "sweep", "engine": "sim", "model_error": 0.3, "feedback": True}
    return track(feeder, minutes(*steps), **usual | options)


def changed(feeder, **by_bus):
    return feeder.with_buses(replace(bus, **by_bus.get(bus.name, {})) for bus in feeder.buses)


def extra_loss(result, steps=slice(None)):
    """Of the agents over the plant's optimum, as a share."""
    own, best = (result.controllers[name].series.loss_kw for name in (result.algorithm, "central"))
    return sum(own[steps]) / sum(best[steps]) - 1
