"""A short way to the busiest route. FastAPI's own takes as long as a small model's on-line step."""

import re

from fastapi import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from service.api.problems import EXPECTED_ERRORS, problem_response
from service.api.routes import post_samples

_SAMPLES = re.compile(r"/v1/estimators/(?P<id>[^/]+)/samples")


class Shortcut:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        match = scope.get("method") == "POST" and _SAMPLES.fullmatch(scope["path"])
        if not match:
            return await self._app(scope, receive, send)
        scope["path_params"] = match.groupdict()
        try:
            response = await post_samples(Request(scope, receive))
        except EXPECTED_ERRORS as error:
            response = problem_response(error)
        await response(scope, receive, send)
