"""One websocket: estimates out, samples in."""

import asyncio
from typing import NoReturn

from fastapi import WebSocket, WebSocketDisconnect, status

from service.api.problems import EXPECTED_ERRORS, problem_for
from service.api.requests import parse_json, read_samples
from service.errors import Refusal
from service.json_text import as_json
from service.live.runner import Runner
from service.store.record import Entry

PAGE = 50  # estimates in hand at once: all the memory that a stalled reader holds


class Stream:
    """Sends each estimate beyond `after` once, in order, and answers each sample that comes in."""

    def __init__(self, websocket: WebSocket, runner: Runner, after: int | None) -> None:
        self._websocket = websocket
        self._runner = runner
        self._sent = runner.history.sequence if after is None else after
        # Held while answering, so that an answer is not also sent as news.
        self._turn = asyncio.Lock()

    async def run(self) -> None:
        await self._websocket.accept()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._follow_history())
                tasks.create_task(self._answer_samples())
                tasks.create_task(self._close_with_the_estimator())
        except* WebSocketDisconnect:
            pass  # The ordinary end, whichever task met it.

    async def _follow_history(self) -> None:
        history = self._runner.history
        while True:
            await history.wait_beyond(self._sent)
            async with self._turn:
                await self._catch_up(history.sequence)

    async def _answer_samples(self) -> None:
        while (message := await self._websocket.receive())["type"] == "websocket.receive":
            async with self._turn:
                await self._answer(message.get("text") or message.get("bytes") or "")
        raise WebSocketDisconnect

    async def _close_with_the_estimator(self) -> None:
        await self._runner.closed.wait()
        async with self._turn:
            await self._catch_up(self._runner.history.sequence)
            await self._close()

    async def _answer(self, text: str | bytes) -> None:
        try:
            entries = await self._runner.submit(read_samples(parse_json(text)))
        except EXPECTED_ERRORS as error:
            await self._send_text(as_json(problem_for(error)))
            return
        for entry in entries:
            await self._catch_up(entry.sequence - 1)
            await self._send(entry)

    async def _catch_up(self, sequence: int) -> None:
        while self._sent < sequence:
            try:
                page = await self._runner.history.page(self._sent, min(PAGE, sequence - self._sent))
            except Refusal:
                page = []
            if not page:
                await self._close()
            if page[0].sequence > self._sent + 1:
                await self._send_text(as_json(_gap(self._sent + 1, page[0].sequence)))
                self._sent = page[0].sequence - 1
            for entry in page:
                if entry.sequence <= sequence:
                    await self._send(entry)
                    await asyncio.sleep(0)  # Sending need not yield, and a backlog must not hold up others.

    async def _send(self, entry: Entry) -> None:
        await self._send_text(entry.json)
        self._sent = max(self._sent, entry.sequence)

    async def _send_text(self, text: str) -> None:
        try:
            await self._websocket.send_text(text)
        except RuntimeError as error:  # The server has closed it, as for a ping that got no answer.
            raise WebSocketDisconnect from error

    async def _close(self) -> NoReturn:
        farewell = self._runner.farewell
        if farewell and farewell.code == "unknown_estimator":
            await self._websocket.close(status.WS_1000_NORMAL_CLOSURE, str(farewell))
        else:
            await self._websocket.close(status.WS_1013_TRY_AGAIN_LATER, "The history cannot be read now.")
        raise WebSocketDisconnect


def _gap(first: int, oldest: int) -> dict[str, object]:
    detail = (
        f"Estimates {first} to {oldest - 1} are no longer kept, so the stream goes on from {oldest}. "
        "Read sooner, or raise the service's --retention."
    )
    problem = {"type": "about:blank", "title": "Gone", "status": 410}
    return problem | {"code": "history_gap", "detail": detail, "oldest": oldest}
