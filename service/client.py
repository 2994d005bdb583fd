"""A client of one estimator on a running service."""

from collections.abc import Mapping
from typing import Any

import httpx

from service.errors import Refusal
from service.sample import Sample

# Creating an estimator may include the first-time compilation.
TIMEOUT = httpx.Timeout(300, connect=5)


class RemoteEstimator:
    def __init__(self, http: httpx.Client, url: str) -> None:
        self._http = http
        self._url = url

    def create(self, model: str) -> dict[str, Any]:
        return self._request("PUT", self._url, {"model": model})

    def update(self, sample: Sample) -> dict[str, Any]:
        return self._request("POST", f"{self._url}/samples", sample._asdict())

    def _request(self, method: str, url: str, body: Mapping[str, Any]) -> dict[str, Any]:
        try:
            response = self._http.request(method, url, json=body, timeout=TIMEOUT)
        except (httpx.RequestError, httpx.InvalidURL) as error:
            raise Refusal(f"No answer from {url}: {error}. Is `asmhe serve` running there?") from error
        match response.headers.get("content-type"):
            case "application/json" if response.is_success:
                return response.json()
            case "application/problem+json":
                raise Refusal(f"{url}: {response.json().get('detail')}")
            case _:
                raise Refusal(f"{url} answered {response.status_code}, and not as asmhe does. Check the URL.")
