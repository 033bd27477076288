"""A process that has never seen the feeder, and starts workers for the coordinator.

It reads one line of JSON with the coordinator's address, the run's token and the algorithm. With
a slot in that line it is itself the worker. Otherwise it forks a worker for each slot number that
follows, and prints the slot of each one that ends. Its standard input is a lifeline: when that
closes, however the coordinator ended, every worker is killed.
"""

import gc
import json
import os
import select
import signal
import sys
import threading
import traceback
from collections.abc import Callable

from agents.algorithms import load_algorithm
from agents.runtime.tether import LocalTether
from agents.runtime.worker import Worker
from protocol.transport import sockets

REAP_INTERVAL_S = 0.1


def main() -> None:
    # Ctrl-C is for the coordinator, which still needs the agents' last setpoints.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as lifeline:
        order = json.loads(lifeline.readline() or "null")
    if order is None:
        return
    load_algorithm(order["algorithm"])
    if "slot" in order:
        _work_until_lifeline_closes(order["address"], order["token"], order["slot"])
    else:
        _fork_on_demand(order["address"], order["token"])


def _work(address: str, token: str, slot: int, orphaned: Callable[[], bool]) -> None:
    mailboxes = sockets.LoopbackMailboxes(sockets.new_context())
    Worker(mailboxes, LocalTether(mailboxes, address, token, slot, orphaned)).run()


def _work_until_lifeline_closes(address: str, token: str, slot: int) -> None:
    watcher = threading.Thread(target=os.read, args=(sys.stdin.fileno(), 1), daemon=True)
    watcher.start()
    _work(address, token, slot, orphaned=lambda: not watcher.is_alive())


def _fork_on_demand(address: str, token: str) -> None:
    # Keeps the collector from writing to, and so copying, the pages that the workers share.
    gc.freeze()
    slots: dict[int, int] = {}
    unread = b""
    try:
        while True:
            if select.select([sys.stdin], [], [], REAP_INTERVAL_S)[0]:
                if not (data := os.read(sys.stdin.fileno(), 65536)):
                    return
                *lines, unread = (unread + data).split(b"\n")
                for slot in map(int, lines):
                    slots[_fork_worker(address, token, slot)] = slot
            while slots and (pid := os.waitpid(-1, os.WNOHANG)[0]):
                os.write(sys.stdout.fileno(), b"%d\n" % slots.pop(pid))
    except BrokenPipeError:
        return
    finally:
        for pid in slots:
            os.kill(pid, signal.SIGKILL)
        for pid in slots:
            os.waitpid(pid, 0)


def _fork_worker(address: str, token: str, slot: int) -> int:
    launcher_pid = os.getpid()
    if pid := os.fork():
        return pid
    try:
        # The coordinator learns of the launcher's end when the last writer closes this pipe.
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        _work(address, token, slot, orphaned=lambda: os.getppid() != launcher_pid)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
