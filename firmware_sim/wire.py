"""A feedback line inside one process, on a virtual clock."""

from collections.abc import Callable

from miatx.hal.clock import Clock


class WireEnd:
    """One end of the line. ``before_read`` lets the far end run when this one waits for it."""

    fault: str | None = None

    def __init__(self, clock: Clock, inbox: bytearray, outbox: bytearray) -> None:
        self.before_read: Callable[[], None] = lambda: None
        self._clock, self._inbox, self._outbox = clock, inbox, outbox

    def write(self, data: bytes) -> None:
        self._outbox += data

    def read(self, deadline_s: float) -> bytes:
        self.before_read()
        data = bytes(self._inbox)
        self._inbox.clear()
        if not data:
            self._clock.sleep_until(deadline_s)
        return data

    def close(self) -> None:
        """There is nothing to release."""


def wire(clock: Clock) -> tuple[WireEnd, WireEnd]:
    there, back = bytearray(), bytearray()
    return WireEnd(clock, back, there), WireEnd(clock, there, back)
