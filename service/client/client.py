"""The calls that a program makes."""

import os
import ssl
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from datetime import datetime
from typing import Any, NoReturn, Protocol, Self, cast
from urllib.parse import quote

from service.client.errors import ServiceError
from service.client.link import Link
from service.client.results import Covariance, Description, Estimate, Page, Plan
from service.client.retries import FIRST_PAUSE
from service.sample import Sample, Value

# Each input's one value or its value in each step, or else each step's inputs.
PlannedInputs = Mapping[str, float | Sequence[float]] | Sequence[Mapping[str, float]]


class NamedValues(Protocol):
    """A mapping, a pandas Series, or the like."""

    def items(self) -> Iterable[tuple[Any, Value]]: ...


class Client:
    """One running service. Threads may share a client. Every failure is a ServiceError."""

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        token: str | None = None,
        tls: ssl.SSLContext | None = None,
        timeout: float = 300.0,  # Creating an estimator may include the first-time compilation.
        retry_for: float = 30.0,
    ) -> None:
        """`token` is ASMHE_TOKEN by default. `timeout` and `retry_for` are in seconds."""
        token = os.environ.get("ASMHE_TOKEN", "").strip() if token is None else token
        self._link = Link(url, token, tls, timeout, retry_for)

    def create(
        self,
        id: str,
        model: str | Mapping[str, Any],
        /,
        *,
        control: Mapping[str, Any] | None = None,
        **settings: object,
    ) -> Description:
        """Create an estimator from a model's name or tables, unless the very same one is there.

        With `control`, even an empty one, it has a controller: the model's table, with these keys over it.
        """
        if not isinstance(model, str | Mapping):
            raise ServiceError(
                f'Estimator "{id}": a {type(model).__name__} cannot be sent as its model. Give the name of a '
                "model that the service offers, or a model file's tables as a dict, such as "
                'tomllib.loads(Path("plant.toml").read_text()).',
                "invalid_request",
            )
        body = {"model": model, "settings": settings}
        if control is not None:  # The first release knows no such key.
            body["control"] = control
        return self._link.read(Description, self._link.request("PUT", _path(id), body))

    def describe(self, id: str) -> Description:
        return self._link.read(Description, self._link.request("GET", _path(id)))

    def configure(self, id: str, /, **settings: object) -> Description:
        """Change settings and keep the state. None goes back to the model's value."""
        return self._link.read(Description, self._link.request("PATCH", f"{_path(id)}/settings", settings))

    def set_targets(self, id: str, targets: Mapping[str, float]) -> dict[str, Any]:
        """Change some of the controller's targets, and return its table."""
        answer = self._link.request("PATCH", f"{_path(id)}/control", {"targets": targets})
        return self._link.read(dict[str, Any], answer)

    def delete(self, id: str) -> None:
        self._link.request("DELETE", _path(id), after_doubt=_accept_absence)

    def send(
        self,
        id: str,
        time: float | str | datetime | None,
        values: NamedValues,
        restart: bool = False,
        sds: Mapping[str, float | None] | None = None,
        set: Mapping[str, Mapping[str, float] | float] | None = None,
    ) -> Estimate:
        """Send one sample. Only one with a time can be sent again after a lost answer."""
        stamp = time.isoformat() if isinstance(time, datetime) else time
        body = _body_of(Sample(stamp, cast(Mapping[str, Value], values), restart, sds, set))
        return self._link.read(Estimate, self._post(id, "samples", body, repeatable=time is not None))

    def send_many(self, id: str, samples: Iterable[Sample]) -> list[Estimate]:
        """Send a list, which is checked whole before any of it is applied."""
        # A repeated list would be too late or answered with the newest estimate throughout.
        body = [_body_of(sample) for sample in samples]
        return self._link.read(list[Estimate], self._post(id, "samples", body, repeatable=False))

    def rewind(self, id: str, time: float | str | datetime) -> Estimate:
        """Take back the samples after that time, and return the estimate at the newest one left."""
        # A repeat would also take back what other senders have posted meanwhile.
        return self._link.read(Estimate, self._post(id, "rewind", {"time": time}, repeatable=False))

    def estimate(self, id: str) -> Estimate:
        """Return the newest estimate."""
        return self._link.read(Estimate, self._link.request("GET", f"{_path(id)}/estimate"))

    def covariance(self, id: str) -> Covariance:
        """Return the newest estimate's covariance."""
        return self._link.read(Covariance, self._link.request("GET", f"{_path(id)}/covariance"))

    def forecast(self, id: str, steps: int, inputs: PlannedInputs | None = None) -> list[Estimate]:
        """Return estimates one sample time apart. An input that is not planned holds."""
        body = {"steps": steps, "inputs": inputs}
        return self._link.read(list[Estimate], self._link.request("POST", f"{_path(id)}/forecast", body))

    def window(self, id: str) -> list[Estimate]:
        """Return the smoothed estimates at the window's samples, oldest first."""
        return self._link.read(list[Estimate], self._link.request("GET", f"{_path(id)}/window"))

    def plan(self, id: str) -> Plan:
        """Return the controller's last good plan."""
        return self._link.read(Plan, self._link.request("GET", f"{_path(id)}/plan"))

    def history(self, id: str, *, after: int = 0, page_size: int = 1000) -> Iterator[Estimate]:
        """Yield the kept estimates beyond sequence `after`, oldest first, a page at a time."""
        following: int | None = after
        while following is not None:
            path = f"{_path(id)}/history?after={following}&limit={page_size}"
            page = self._link.read(Page, self._link.request("GET", path))
            yield from page.estimates
            following = page.next

    def stream(self, id: str, *, after: int | None = None) -> Generator[Estimate, None, None]:
        """Yield each estimate beyond `after` (by default, the newest now) once, until the client closes."""
        return self._follow(id, self.describe(id).sequence if after is None else after)

    def close(self) -> None:
        """Also ends the streams and retries of other threads."""
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _post(self, id: str, route: str, body: object, repeatable: bool) -> bytes:
        path = f"{_path(id)}/{route}"
        return self._link.request("POST", path, body, repeatable=repeatable, after_doubt=_admit_doubt)

    def _follow(self, id: str, after: int) -> Generator[Estimate, None, None]:
        try:
            while True:
                if (newest := self.describe(id).sequence) < after:
                    raise ServiceError(
                        f'Estimator "{id}" is at sequence {newest}, behind the stream\'s {after}, so it may '
                        "have been replaced. Start a new stream.",
                        "stream_ahead",
                    )
                with closing(self._link.messages(f"{_path(id)}/stream?after={after}")) as messages:
                    for message in messages:
                        estimate = self._link.read(Estimate, message)
                        after = estimate.sequence
                        yield estimate
                self._link.closed.wait(FIRST_PAUSE)
        except ServiceError:
            if not self._link.closed.is_set():
                raise


def _path(id: str) -> str:
    return f"/v1/estimators/{quote(id, safe='')}"


def _body_of(sample: Sample) -> dict[str, Any]:
    """Only here does a Series stand for names and values. Further in, it is a list of replicates."""
    fields = sample.to_dict()
    return {key: dict(field.items()) if hasattr(field, "items") else field for key, field in fields.items()}


def _accept_absence(error: ServiceError) -> bytes:
    """The attempt whose answer was lost did the deleting."""
    if error.code != "unknown_estimator":
        raise error
    return b""


def _admit_doubt(error: ServiceError) -> NoReturn:
    raise ServiceError(
        "The answer was lost, so what was sent may have been applied: see the estimator's sequence and time. "
        f"{error}",
        "outcome_unknown",
    ) from error
