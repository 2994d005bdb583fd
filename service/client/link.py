"""Requests and websockets to one service. Every foreign failure is translated here."""

import json
import ssl
from collections.abc import Callable, Generator, Mapping
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from ipaddress import ip_address
from threading import Event
from typing import Any, TypeVar

import httpx
from pydantic import TypeAdapter, ValidationError
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.sync.client import ClientConnection, connect

from service.client.errors import ServiceError
from service.client.retries import Setback, retry

CONNECT_SECONDS = 5.0
IDLE_SECONDS = 2.0  # Below the server's 5, or a request could meet a closing connection and be in doubt.
POLL_SECONDS = 0.2  # How soon a quiet stream notices close().
LASTING = ("estimator_failed", "too_many_estimators")  # Only an operator ends these.
UNSENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout, httpx.ProxyError)

Result = TypeVar("Result")


class Link:
    def __init__(
        self, url: str, token: str, tls: ssl.SSLContext | None, timeout: float, retry_for: float
    ) -> None:
        address = _parse_url(url)
        # Checked here, since the HTTP libraries would quote a bad header in their errors.
        if not (token.isascii() and token.isprintable() and token == token.strip()):
            raise ServiceError(
                "The token must be printable ASCII, with no space around it.", "invalid_request"
            )
        self.url, self.closed = str(address).rstrip("/"), Event()
        self._retry_for = retry_for
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._tls = (tls or ssl.create_default_context()) if address.scheme == "https" else None
        self._proxied = not _is_loopback(address.host)
        self._http = httpx.Client(
            headers=self._headers | {"Content-Type": "application/json"},
            verify=self._tls or True,
            trust_env=self._proxied,
            timeout=httpx.Timeout(timeout, connect=CONNECT_SECONDS),
            limits=httpx.Limits(keepalive_expiry=IDLE_SECONDS),
        )

    def request(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        repeatable: bool = True,
        after_doubt: Callable[[ServiceError], bytes] | None = None,
    ) -> bytes:
        """Return the answer's body. `after_doubt` judges a failure once an attempt may have been acted on."""
        content, in_doubt = None if body is None else _encode(body), False

        def attempt() -> bytes:
            nonlocal in_doubt
            try:
                return self._exchange(method, path, content)
            except Setback as setback:
                in_doubt |= setback.doubtful
                raise

        try:
            return retry(attempt, self._retry_for, self.closed, repeatable=repeatable)
        except ServiceError as error:
            if in_doubt and after_doubt:
                return after_doubt(error)
            raise

    def messages(self, path: str) -> Generator[str | bytes, None, None]:
        """Yield a websocket's messages until either end closes."""
        with ExitStack() as stack, suppress(ConnectionClosed):
            socket = retry(lambda: self._open(path, stack), self._retry_for, self.closed, repeatable=True)
            while not self.closed.is_set():
                with suppress(TimeoutError):
                    yield socket.recv(POLL_SECONDS)

    def read(self, kind: type[Result], content: str | bytes) -> Result:
        try:
            return _adapter(kind).validate_json(content)  # type: ignore[arg-type]
        except ValidationError as error:
            raise _problem(content) or self._foreign("answered") from error

    def close(self) -> None:
        self.closed.set()
        self._http.close()

    def _exchange(self, method: str, path: str, content: bytes | None) -> bytes:
        try:
            response = self._http.request(method, self.url + path, content=content)
        except httpx.RequestError as error:
            raise self._silence(error, doubtful=not isinstance(error, UNSENT)) from error
        if not response.is_success:
            raise self._refusal(response.status_code, response.headers, response.content)
        return response.content

    def _open(self, path: str, stack: ExitStack) -> ClientConnection:
        try:
            return stack.enter_context(
                connect(
                    "ws" + self.url.removeprefix("http") + path,
                    ssl=self._tls,
                    additional_headers=self._headers,
                    proxy=True if self._proxied else None,
                    open_timeout=CONNECT_SECONDS,
                    close_timeout=POLL_SECONDS,
                    max_size=None,
                )
            )
        except InvalidStatus as error:
            response = error.response
            raise self._refusal(response.status_code, response.headers, bytes(response.body)) from error
        except (OSError, WebSocketException) as error:
            raise self._silence(error, doubtful=False) from error

    def _silence(self, error: Exception, doubtful: bool) -> Exception:
        cause: BaseException | None = error
        while cause and not isinstance(cause, ssl.SSLCertVerificationError):
            cause = cause.__cause__ or cause.__context__
        if cause:
            return ServiceError(
                f"The certificate of {self.url} is not trusted: {cause}. Check the host's name, and name "
                "its authority in SSL_CERT_FILE or in `tls`.",
                "untrusted_certificate",
            )
        message = f"No answer from {self.url}: {error}. Is `asmhe serve` running there?"
        return Setback(ServiceError(message, "unreachable"), doubtful=doubtful)

    def _refusal(self, status: int, headers: Mapping[str, str], content: bytes) -> Exception:
        problem = _problem(content)
        error = problem or self._foreign(f"answered {status}")
        if status not in (429, 502, 503, 504) or error.code in LASTING:
            return error
        # Only the service can vouch that it did nothing: a proxy may have passed the request on.
        return Setback(error, doubtful=not problem, retry_after=_seconds(headers.get("Retry-After", "0")))

    def _foreign(self, act: str) -> ServiceError:
        return ServiceError(f"{self.url} {act}, but not as asmhe does. Check the URL.", "unexpected_answer")


_adapter = cache(TypeAdapter)


def _problem(content: str | bytes) -> ServiceError | None:
    try:
        problem = json.loads(content)
        return ServiceError(problem["detail"], problem["code"], problem.get("index"))
    except (ValueError, KeyError, TypeError):
        return None


def _parse_url(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL):
        address = httpx.URL(url)
        is_plain = not (address.userinfo or address.query or address.fragment)
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 2**16 and is_plain:
            return address
    raise ServiceError("The service's URL must be like http://127.0.0.1:8000.", "invalid_request")


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _seconds(retry_after: str) -> float:
    """Retry-After is a count of seconds or a date."""
    try:
        if retry_after.isdecimal():
            return float(retry_after)
        return max(0.0, (parsedate_to_datetime(retry_after) - datetime.now(UTC)).total_seconds())
    except (ValueError, TypeError):
        return 0.0


def _encode(body: object) -> bytes:
    # Not orjson, which would turn a time of NaN into no time at all.
    return json.dumps(body, default=_plain).encode()


def _plain(value: Any) -> object:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):  # NumPy's numbers, without importing it
        return value.tolist()
    raise ServiceError(f"A {type(value).__name__} cannot be sent. Give a number or text.", "invalid_request")
