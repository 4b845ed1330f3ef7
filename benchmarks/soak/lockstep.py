"""Blocking programs that take turns on one virtual clock, so that a run repeats exactly."""

import math
import threading
from collections.abc import Callable

_REAL_PATIENCE_S = 120.0  # for virtual time to move at all


class Hung(BaseException):
    """The programs were still running at the time limit."""


class Task:
    """One program's thread. It runs only while it holds the turn."""

    def __init__(self, wake_s: float) -> None:
        self.wake_s = wake_s
        self.turn = threading.Semaphore(0)
        self.interruption: BaseException | None = None


class Lockstep:
    """A ``Clock`` for several programs. Whichever is due to wake first runs next."""

    def __init__(self, limit_s: float) -> None:
        self.hung = False
        self.running = Task(0.0)
        self._limit_s = limit_s
        self._now_s = 0.0
        self._tasks: list[Task] = []
        self._idle = threading.Event()

    def start(self, program: Callable[[], None], delay_s: float) -> Task:
        task = Task(self._now_s + delay_s)

        def live() -> None:
            task.turn.acquire()
            try:
                program()
            finally:
                self._tasks.remove(task)
                self._pass_turn()

        self._tasks.append(task)
        threading.Thread(target=live, daemon=True).start()
        return task

    def run(self) -> None:
        """Return once every program has ended, or has hung."""
        self._pass_turn()
        before_s = -math.inf
        while not self._idle.wait(_REAL_PATIENCE_S):
            if self._now_s == before_s:
                self.hung = True
                return
            before_s = self._now_s

    def now(self) -> float:
        return self._now_s

    def sleep_until(self, deadline_s: float) -> float:
        task = self.running
        task.wake_s = deadline_s
        self._pass_turn()
        task.turn.acquire()
        if self._now_s > self._limit_s:
            self.hung = True
            raise Hung
        if (interruption := task.interruption) is not None:
            task.interruption = None
            raise interruption
        return self._now_s

    def wake(self, task: Task | None, at_s: float) -> None:
        """Cut a sleep short, as arriving data does."""
        if task is not None:
            task.wake_s = min(task.wake_s, at_s)

    def interrupt(self, task: Task, interruption: BaseException) -> None:
        task.interruption = interruption
        self.wake(task, self._now_s)

    def _pass_turn(self) -> None:
        if not self._tasks:
            self._idle.set()
            return
        self.running = min(self._tasks, key=lambda task: task.wake_s)
        self._now_s = max(self._now_s, self.running.wake_s)
        self.running.turn.release()
