"""From bursts to a file: a state machine with no I/O and no clock.

- Only a packet that passes its CRC, seeded with its transfer and its index, reaches the file.
- A burst of the packet before is acknowledged again, since its ACK may have been lost.
- Any other burst is a stranger and changes nothing, unless it proves to be a new transfer.
"""

from dataclasses import dataclass

from miatx.hal.errors import LinkError
from miatx.hal.feedback import BurstReport
from miatx.link.demodulator import Burst
from miatx.link.header import Header
from miatx.link.protocol import packet_number, packet_tag
from miatx.link.rateless import PacketDecoder
from miatx.link.stream import Joiner

# Where the line does not name the transfer, this many strangers in a row mean a new sender.
_STRANGERS_TO_SWITCH = 8
_MAX_FRESH_STARTS = 20


@dataclass(frozen=True)
class Lost:
    """This transfer is under way, but its earlier packets are not here."""

    transfer: int


class Reassembler:
    def __init__(self, burst_bits: int, joiner: Joiner) -> None:
        self.transfer: int | None = None
        self.announced: int | None = None  # the transfer that the sender names on the line
        self.packets = 0
        self._burst_bits, self._joiner = burst_bits, joiner
        self._decoder: PacketDecoder | None = None
        self._length = self._strangers = self._fresh_starts = self._acked_bits = 0

    def take(self, burst: Burst) -> BurstReport | Lost | None:
        """The answer to a burst, if it deserves one."""
        header = burst.header
        if not self._fits(header):
            if not self._is_new_sender(header):
                return None
            if header.packet:
                return Lost(header.transfer)
            self.transfer, self.packets, self._decoder = header.transfer, 0, None
            self._joiner.restart()
        self._strangers = 0

        ack, bits = True, self._acked_bits
        if header.packet == packet_number(self.packets):
            ack, bits = self._combine(burst)
        snr_cdb = round(100 * min(max(burst.snr_db, -100), 100))
        return BurstReport(header.transfer, header.packet, header.slot, ack, bits, snr_cdb)

    def _fits(self, header: Header) -> bool:
        current = not self._joiner.complete and header.packet == packet_number(self.packets)
        previous = self.packets > 0 and header.packet == packet_number(self.packets - 1)
        return header.transfer == self.transfer and (current or previous)

    def _is_new_sender(self, header: Header) -> bool:
        if self._joiner.complete or self.announced not in (None, header.transfer):
            return False
        self._strangers += 1
        vouched = self.transfer is None or self.transfer != header.transfer == self.announced
        return vouched or self._strangers >= _STRANGERS_TO_SWITCH

    def _combine(self, burst: Burst) -> tuple[bool, int]:
        header = burst.header
        if self._decoder is None or header.length != self._length:
            self._length = header.length
            self._decoder = PacketDecoder(header.length, packet_tag(header.transfer, self.packets))
        self._decoder.add(header.position * self._burst_bits, burst.llrs)
        bits = round(self._decoder.information_bits)
        payload = self._decoder.decode()
        if payload is not None:
            self._joiner.add(payload)
            self.packets += 1
            self._decoder, self._fresh_starts, self._acked_bits = None, 0, bits
            return True, bits
        if bits > 16 * header.length + 128:
            # Twice the information and no packet: interference left confident, wrong bits.
            self._decoder, bits = None, 0
            self._fresh_starts += 1
            if self._fresh_starts > _MAX_FRESH_STARTS:
                raise LinkError(
                    "bursts arrive but never decode. Look for an interferer, or for clipping "
                    "with `miatx calibrate`."
                )
        return False, bits
