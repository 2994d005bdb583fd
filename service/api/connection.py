"""One client's connection: counted against the limit, and closed if it holds a place without using it."""

import asyncio
from typing import Any

from uvicorn.protocols.http.zttp_impl import ZttpProtocol

from service.api.sockets import Sockets
from service.limits import MOST_ARRIVAL_SECONDS, MOST_CONNECTIONS

SURPLUS = "surplus_connection"  # a key of the scope's state, on which the guard refuses
_SURPLUS_SECONDS = 2  # long enough to ask, and be told of the limit


class _HeadWithBody:
    """Uvicorn writes an answer's head by itself, which costs both ends another packet and another waking."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head: bytes | None = None

    def write(self, data: bytes) -> None:
        if self._head is not None:
            self._transport.write(self._head + data)
            self._head = b""
        elif data.startswith(b"HTTP/1.1 100"):  # The client waits for this one.
            self._transport.write(data)
        else:
            self._head = data

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class Connection(ZttpProtocol):
    """Uvicorn's own limit lets websockets through, waits for ever for a request, and gives no reason."""

    def __init__(self, clients: Sockets, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._clients = clients

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._clients.add(transport.get_extra_info("socket"))
        if len(self.connections) > MOST_CONNECTIONS:
            self.app_state = {**self.app_state, SURPLUS: True}
            self.retire(0)  # so that a retry comes on a new connection, and is counted afresh
            self._watch = self.loop.call_later(_SURPLUS_SECONDS, transport.abort)
        else:
            self._watch = self.loop.call_later(MOST_ARRIVAL_SECONDS, self._close_if_stalled, None)

    def handle_events(self, event: Any) -> None:
        earlier_request = self.cycle
        super().handle_events(event)
        if self.cycle is not earlier_request:
            self.cycle.transport = _HeadWithBody(self.transport)  # type: ignore[assignment]

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        super().connection_lost(exc)

    def _close_if_stalled(self, earlier_request: object) -> None:
        # Looking now and then costs a request nothing, unlike a timer of its own.
        if self.transport.is_closing() or self.transport.get_protocol() is not self:
            return  # A websocket has its pings.
        request = self.cycle
        if request is earlier_request and (request is None or request.more_body or request.response_complete):
            self.transport.close()
        else:
            self._watch = self.loop.call_later(MOST_ARRIVAL_SECONDS, self._close_if_stalled, request)
