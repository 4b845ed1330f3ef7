"""The receiving end of a file transfer: samples in, reports out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from miatx.controller.scenario import Scenario
from miatx.hal.clock import Clock
from miatx.hal.errors import DeviceError, LinkError
from miatx.hal.feedback import BurstReport, Phase, Status
from miatx.hal.radio import Receiver, Samples
from miatx.link.demodulator import Burst, Demodulator
from miatx.link.protocol import HEARTBEAT_S, Line, burst_format
from miatx.link.reassembly import Lost, Reassembler
from miatx.link.stream import Joiner

_LINE_POLL_S = 0.05  # the sender only ever sends heartbeats
_RADIO_RETRY_S = 0.05


@dataclass(frozen=True)
class Reception:
    """One block of the stream, with the bursts that it completed and the answer to each."""

    samples: Samples
    bursts: list[tuple[Burst, BurstReport | None]]


Listener = Callable[[Reception], None]


class FileReceiver:
    """Call ``receive``, put the file in place, then ``confirm``; or ``give_up`` on any error."""

    def __init__(
        self,
        scenario: Scenario,
        radio: Receiver,
        line: Line,
        clock: Clock,
        joiner: Joiner,
        listeners: Sequence[Listener] = (),
    ) -> None:
        format = burst_format(scenario)
        self.reassembler = Reassembler(format.bits, joiner)
        self.sender: Status | None = None  # its latest heartbeat
        self._demodulator = Demodulator(format, scenario.waveform()[1].settings.sample_rate_hz)
        self._radio, self._line, self._clock = radio, line, clock
        self._joiner, self._listeners = joiner, listeners
        self._burst_s: float | None = None
        self._poll_s = 0.0

    def step(self) -> None:
        """Read one block of samples and answer the bursts in it."""
        samples = self._radio.read()
        self.attend_line()
        answered: list[tuple[Burst, BurstReport | None]] = []
        for burst in self._demodulator.feed(samples):
            answer = self.reassembler.take(burst)
            if isinstance(answer, Lost):
                self._line.announce(Phase.LOST, answer.transfer)
                answer = None
            elif answer is not None:
                self._line.report(answer)
                self._burst_s = self._clock.now()
            answered.append((burst, answer))
        for listen in self._listeners:
            listen(Reception(samples, answered))

    def attend_line(self) -> None:
        """Hear the sender's heartbeat, and give ours if no report has done so lately."""
        if self._clock.now() >= self._poll_s:
            self._poll_s = self._clock.now() + _LINE_POLL_S
            self._listen(0.0)
        if self._line.heartbeat_due:
            self._announce(Phase.LISTENING)

    def receive(self, wait_s: float, timeout_s: float) -> None:
        """Wait up to ``wait_s`` for a sender, and step until the file is whole."""
        began_s = radio_s = self._clock.now()
        while not self._joiner.complete:
            try:
                self.step()
                radio_s = self._clock.now()
            except DeviceError:
                if self._clock.now() - radio_s > timeout_s:
                    raise
                self._clock.sleep_until(self._clock.now() + _RADIO_RETRY_S)
                self.attend_line()
            signs_s = [sign for sign in (self._burst_s, self._line.heard_s) if sign is not None]
            patience_s = timeout_s if signs_s else wait_s
            if self._clock.now() - max(signs_s, default=began_s) > patience_s:
                problem = "the sender fell silent for" if signs_s else "no sender was heard in"
                raise LinkError(f"{problem} {patience_s:g} s. {self._line.explain_silence()}")

    def confirm(self, linger_s: float) -> None:
        """Say that the file is in place until the sender has heard, so that it is not stranded."""
        give_up_s = self._clock.now() + linger_s
        while True:
            self._announce(Phase.DELIVERED)
            again_s = min(self._clock.now() + HEARTBEAT_S / 5, give_up_s)
            while self._clock.now() < again_s:
                self._listen(again_s)
            current = (Phase.SENDING, self.reassembler.transfer)
            if again_s >= give_up_s or (self.sender and self.sender[:2] != current):
                return

    def give_up(self) -> None:
        self._announce(Phase.FAILED)

    def _announce(self, phase: Phase) -> None:
        known = (self.reassembler.announced, self.reassembler.transfer)
        if phase is Phase.DELIVERED:
            known = known[::-1]
        self._line.announce(phase, next((t for t in known if t is not None), 0))

    def _listen(self, deadline_s: float) -> None:
        for status in self._line.read(deadline_s):
            if not isinstance(status, Status):
                continue
            if status.phase is Phase.SENDING:
                self.sender, self.reassembler.announced = status, status.transfer
            elif status.transfer in (self.reassembler.announced, self.reassembler.transfer):
                self.sender = status
                if not self._joiner.complete:
                    raise LinkError("the sender gave up. See its message, and then start again.")
