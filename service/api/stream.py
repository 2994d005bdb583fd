"""One websocket: estimates out, samples in."""

import asyncio
from typing import Any

from fastapi import WebSocket, WebSocketDisconnect

from estimator import Estimate
from service.api.problems import EXPECTED_ERRORS, problem_for
from service.api.requests import parse_json, read_samples
from service.api.responses import to_json
from service.live.runner import Runner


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
            await self._websocket.close(reason="The estimator has been deleted.")
            raise WebSocketDisconnect

    async def _answer(self, text: str | bytes) -> None:
        try:
            estimates = await self._runner.submit(read_samples(parse_json(text)))
        except EXPECTED_ERRORS as error:
            await self._send(problem_for(error))
            return
        for estimate in estimates:
            await self._catch_up(estimate.sequence - 1)
            await self._send_estimate(estimate)

    async def _catch_up(self, sequence: int) -> None:
        while (page := self._runner.history.page(self._sent, 1)) and page[0].sequence <= sequence:
            await self._send_estimate(page[0])
            await asyncio.sleep(0)  # Sending need not yield, and a backlog must not hold up other clients.

    async def _send_estimate(self, estimate: Estimate) -> None:
        await self._send(estimate)
        self._sent = max(self._sent, estimate.sequence)

    async def _send(self, content: Any) -> None:
        await self._websocket.send_text(to_json(content).decode())
