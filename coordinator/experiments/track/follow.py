"""A track from top to bottom: open the plants, start the agents, and take the steps."""

from collections.abc import Callable, Sequence

from coordinator.experiments.track.loop import StepLoop
from coordinator.experiments.track.online import OnlineLoop
from coordinator.experiments.track.task import Task
from coordinator.results.outcome import StepNews, Track
from coordinator.runtime.instruments import NO_INSTRUMENTS, Instruments
from coordinator.runtime.live import LiveSession
from coordinator.runtime.session import Session, StartEngine, open_engine
from scenarios.errors import FaultyAlgorithmError, InputError, PlantLostError
from scenarios.plant.opening import open_plants


def follow(
    task: Task,
    interrupted: Callable[[], bool] = lambda: False,
    watchers: Sequence[Callable[[StepNews], None]] = (),
    on_poll: Callable[[Session], None] = lambda _: None,
    start_engine: StartEngine = open_engine,
    instruments: Instruments = NO_INSTRUMENTS,
) -> Track:
    """Run every step of the profile, or those that end before an interrupt."""
    problem, failure = task.problem, None
    is_online = problem.settings.is_online
    with open_plants(task.conditions, interrupted) as plants:
        loop = (OnlineLoop if is_online else StepLoop)(task, plants, interrupted)
        kind = LiveSession if is_online else Session
        with kind(problem, start_engine(problem), interrupted, on_poll, instruments) as session:
            session.wait_for_agents()
            try:
                for index in range(len(task.profile)):
                    if interrupted() or not (news := loop.step(index, session)):
                        break
                    for watch in watchers:
                        watch(news)
            except (PlantLostError, InputError) as error:
                is_bad_input = isinstance(error, InputError) and not index
                if is_bad_input or isinstance(error, FaultyAlgorithmError):
                    raise
                failure = str(error)
            session.end()
        return loop.result(session, failure)._replace(exchange=instruments.exchange)
