"""A virtual Pluto's iiod, on loopback. Use it only on the event loop's thread."""

import asyncio
import socket
from collections.abc import Callable
from typing import cast

from miatx.firmware_sim.pluto import iiod
from miatx.firmware_sim.pluto.board import Board
from miatx.firmware_sim.pluto.session import Session
from miatx.hal.errors import DeviceOpenError

HOST = "127.0.0.1"
_MAX_CONNECTIONS = 64
_MAX_WAITING_BYTES = iiod.MAX_BLOCK_BYTES + iiod.MAX_LINE_BYTES
_RECHECK_S = 0.02  # a stall can be cut short
_USB_BYTES_PER_S = 16e6  # 4 MS/s


class Server:
    """``advance`` brings every board up to the present, and is called before each command."""

    def __init__(
        self, board: Board, advance: Callable[[], None], port: int, latency_s: float
    ) -> None:
        self.board = board
        self.advance = advance
        self.latency_s = latency_s
        self.stalled_until_s = 0.0
        self.connections: set[_Connection] = set()
        self._socket = _reserve(port)
        self.port: int = self._socket.getsockname()[1]
        self._listener: asyncio.Server | None = None

    async def boot(self) -> None:
        """Start afresh, and listen."""
        self.stop()
        self.advance()
        self.board.boot()
        self._listener = await asyncio.get_running_loop().create_server(
            lambda: _Connection(self), sock=self._socket, start_serving=False
        )
        await self._listener.start_serving()

    def stop(self) -> None:
        """Cut the power. The port stays reserved, and refuses connections."""
        if self._listener is not None:
            self._shut_down()
            self._socket = _reserve(self.port)

    def close(self) -> None:
        self._shut_down()
        self._socket.close()

    @property
    def running(self) -> bool:
        return self._listener is not None

    def _shut_down(self) -> None:
        self.stalled_until_s = 0.0
        if self._listener is not None:
            self._listener.close()
            self._listener = None
        for connection in list(self.connections):
            connection.abort()
        self.advance()
        self.board.power_off()


def _reserve(port: int) -> socket.socket:
    reserved = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind((HOST, port))
    except (OSError, OverflowError) as error:
        reserved.close()
        raise DeviceOpenError(
            f"cannot serve a virtual Pluto on port {port}: "
            f"{getattr(error, 'strerror', None) or error}. Choose another port, or 0 for any."
        ) from None
    return reserved


class _Connection(asyncio.BufferedProtocol):
    """Runs one command at a time, each after its trip over USB. asyncio sets TCP_NODELAY."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._loop = asyncio.get_running_loop()
        self._inbox = memoryview(bytearray(1 << 16))
        self._parser = iiod.Parser()
        self._session = Session(server.board, self._parser.accept)
        self._timer: asyncio.TimerHandle | None = None
        self._hung_up = False
        self._client_behind = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._server.connections.add(self)
        if len(self._server.connections) > _MAX_CONNECTIONS or not self._server.running:
            self.abort()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._inbox

    def buffer_updated(self, nbytes: int) -> None:
        self._parser.feed(self._inbox[:nbytes])
        if len(self._parser) > _MAX_WAITING_BYTES:
            self._transport.pause_reading()
        self._schedule()

    def eof_received(self) -> bool:
        self._hung_up = True
        self._schedule()
        return True  # commands that a client gave up on still run

    def pause_writing(self) -> None:
        self._client_behind = True

    def resume_writing(self) -> None:
        self._client_behind = False
        self._schedule()

    def connection_lost(self, exc: Exception | None) -> None:
        self._release()

    def abort(self) -> None:
        self._release()
        self._transport.abort()

    def _release(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._server.connections.discard(self)
        self._server.advance()
        self._session.close()

    def _schedule(self) -> None:
        if self._timer is not None or self._client_behind or self._transport.is_closing():
            return
        command = self._parser.next_command() or (iiod.Exit() if self._hung_up else None)
        if len(self._parser) <= _MAX_WAITING_BYTES:
            self._transport.resume_reading()
        if command is not None:
            # A block that is not ready by then is known now, which saves waking for nothing.
            ready_s = self._session.ready_s(command) + self._server.latency_s / 2
            self._timer = self._loop.call_at(
                max(self._loop.time() + self._trip_s(command), ready_s), self._run, command
            )

    def _trip_s(self, command: iiod.Command) -> float:
        match command:
            case iiod.ReadBlock(size=size) | iiod.OfferBlock(size=size):
                return max(self._server.latency_s, size / _USB_BYTES_PER_S)
            case iiod.Exit():
                return 0.0
        return self._server.latency_s

    def _run(self, command: iiod.Command) -> None:
        self._server.advance()
        due_s = max(self._server.stalled_until_s, self._session.ready_s(command))
        now_s = self._server.board.now_s
        if due_s > now_s:
            self._timer = self._loop.call_at(min(due_s, now_s + _RECHECK_S), self._run, command)
            return
        self._timer = None
        if isinstance(command, iiod.Exit):
            self._session.close()
            self._transport.close()
        else:
            self._transport.write(self._session.execute(command))
            self._schedule()
