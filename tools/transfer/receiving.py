"""The receiving end on a Pluto, in real time."""

import contextlib

from miatx.controller.loop import Observer, SlotRecord
from miatx.controller.scenario import Scenario
from miatx.controller.scenario_file import load_scenario
from miatx.hal.clock import WallClock
from miatx.hal.files import StrPath
from miatx.hal.pluto.radios import PlutoReceiver
from miatx.hal.port import open_port
from miatx.hal.radio import closing_radio
from miatx.hal.realtime import low_latency
from miatx.link.protocol import Line, burst_format, warm_up
from miatx.link.receiver import FileReceiver, Listener
from miatx.tools.defaults import TIMEOUT_S, WAIT_S
from miatx.tools.progress import Progress
from miatx.tools.slot_log import slot_log
from miatx.tools.transfer.ends import HeardSlots, ReceiveSummary
from miatx.tools.transfer.payload import Destination, joining, name_of
from miatx.tools.transfer.recording import recorder


def receive(
    output: Destination,
    radio: str,
    feedback: str,
    scenario: Scenario | None = None,
    *,
    log: StrPath | None = None,
    record: StrPath | None = None,
    wait_s: float = WAIT_S,
    timeout_s: float = TIMEOUT_S,
    progress: Progress | None = None,
) -> ReceiveSummary:
    """Receive one file through the Pluto at the URI ``radio``.

    ``output`` is touched only once the whole file has passed its hash. ``record`` names a SigMF
    recording of the received samples.
    """
    scenario = scenario or load_scenario()
    _, section = scenario.waveform()
    format, clock = burst_format(scenario), WallClock()
    status = progress or Progress()

    def follow(slot: SlotRecord) -> None:
        status.waiting_for, status.slot, status.link_s = None, slot, slot.time_s
        status.done, status.total = joiner.received, joiner.size
        if receiver.sender is not None:
            status.budget_share = receiver.sender.budget_share
            status.missed_deadlines = receiver.sender.missed_deadlines

    with contextlib.ExitStack() as stack:
        pluto = stack.enter_context(closing_radio(PlutoReceiver(radio, section.settings)))
        port = stack.enter_context(contextlib.closing(open_port(feedback, section.baud)))
        # The file goes into place, and the sender hears of it, before the rest is closed.
        output_stack = stack.enter_context(contextlib.ExitStack())
        joiner = output_stack.enter_context(joining(output))
        observers: list[Observer] = [follow]
        if log is not None:
            observers.append(
                stack.enter_context(slot_log(log, scenario, "receive", name_of(output)))
            )
        heard = HeardSlots(scenario, clock, observers)
        listeners: list[Listener] = [heard]
        if record is not None:
            listeners.append(stack.enter_context(recorder(record, scenario, "receive")))
        line = Line(port, clock, scenario, sender=False)
        receiver = FileReceiver(scenario, pluto, line, clock, joiner, listeners)
        warm_up(format, section.settings.sample_rate_hz)
        status.waiting_for = "the sender"
        try:
            with low_latency():
                receiver.receive(wait_s, timeout_s)
            output_stack.close()
        except BaseException:
            receiver.give_up()
            raise
        receiver.confirm(timeout_s)
    return heard.summary(joiner, receiver.reassembler.packets, pluto.faults)
