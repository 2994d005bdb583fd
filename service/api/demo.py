"""The routes that only the demo has. What may have to wait for the plant's step runs on a thread."""

from asyncio import to_thread
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from service.api import requests
from service.api.responses import json_response
from service.demo.estimators import LEAST_SQUARES, ROBUST
from service.demo.plant import DemoPlant

router = APIRouter(prefix="/v1/demo", include_in_schema=False)


@router.get("")
async def describe_demo(request: Request) -> Response:
    estimators = {"robust": ROBUST, "least_squares": LEAST_SQUARES}
    return json_response({"estimators": estimators, "faults": _plant(request).faults()})


@router.post("/faults")
async def add_fault(request: Request) -> Response:
    fault = requests.read_body(requests.FaultBody, requests.parse_json(await request.body()))
    await to_thread(_plant(request).add_fault, fault.sensor, fault.kind)
    return await describe_demo(request)


@router.delete("/faults")
async def clear_faults(request: Request) -> Response:
    await to_thread(_plant(request).clear_faults)
    return await describe_demo(request)


@router.get("/truth")
async def get_truth(query: Annotated[requests.StreamQuery, Query()], request: Request) -> Response:
    return json_response({"truth": await to_thread(_plant(request).truth, query.after or 0)})


def _plant(request: Request) -> DemoPlant:
    return request.app.state.demo
