"""The agents of one host, each in a process of its own."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from agents.runtime import supervisor
from agents.runtime.remote import AgentOptions, Ending
from agents.runtime.supervisor import ChildEvent, Forker, Job, Spawner
from protocol.transport.secure import Warn

LISTEN_S = 0.2
# A restarted agent's run is under way or over, so there is little to wait for.
REJOIN_WAIT_S = 30.0


def run_nodes(
    job: Job,
    paths: Sequence[Path],
    options: AgentOptions,
    restarts: int,
    stop_asked: Callable[[], bool],
    warn: Warn,
) -> list[Ending]:
    """This process reads none of the files, so no agent inherits another's data.

    `job` is given a path and the options. It tells its warnings as text, and then its `Ending`.
    One agent that is misconfigured stops them all, and is then the only one returned.
    """
    children = Forker(job) if supervisor.can_fork() else Spawner(job)
    endings: dict[int, Ending] = {}
    restarts_left = [restarts] * len(paths)
    rejoining = options._replace(wait_s=min(options.wait_s, REJOIN_WAIT_S))

    def start(key: int, options: AgentOptions) -> None:
        try:
            children.start(key, (str(paths[key]), options))
        except OSError as error:
            trouble = f"{paths[key]}: no process can be started: {error.strerror}"
            endings[key] = Ending(trouble=trouble, misconfigured=True)

    def hear(key: int, message: Any) -> None:
        if isinstance(message, str):
            warn(message)
        elif message:
            endings[key] = Ending(*message)

    def on_end(event: ChildEvent) -> None:
        key = event.key
        # A Python error would only come again.
        if restarts_left[key] and event.exit_code != supervisor.PYTHON_ERROR:
            restarts_left[key] -= 1
            start(key, rejoining)
            warn(f"The agent of {paths[key]} died, and was started again.")
        else:
            endings[key] = Ending(trouble=f"{paths[key]}: its process died")

    try:
        for key in range(len(paths)):
            start(key, options)
        while children.running and not stop_asked():
            for event in children.listen(LISTEN_S):
                hear(event.key, event.message)
                if event.exit_code is not None and event.key not in endings:
                    on_end(event)
            if misconfigured := [ending for ending in endings.values() if ending.misconfigured]:
                return misconfigured[:1]
    finally:
        for event in children.stop(supervisor.STOP_WAIT_S):
            hear(event.key, event.message)
    return [endings.get(i) or Ending(trouble=f"{p}: did not stop") for i, p in enumerate(paths)]
