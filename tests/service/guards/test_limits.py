"""The limits on bodies, messages and connections, tried on a server whose memory and time are capped."""

import json
import socket
import sys
from contextlib import ExitStack
from itertools import repeat

import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from service.api.bodies import check_nesting
from service.errors import Refusal
from service.limits import MOST_BODY_BYTES, MOST_CONNECTIONS, MOST_JSON_DEPTH

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")

SAMPLES = "/v1/estimators/reactor/samples"
SPARE_BYTES, SPARE_CPU_SECONDS = 200 * 2**20, 20


@pytest.fixture(scope="module")
def capped(own_server):
    with own_server(fresh=True) as (process, http):
        http.put("/v1/estimators/reactor", json={"model": "cstr"})
        http.post(SAMPLES, json=[{}, {}]).raise_for_status()
        http.post(SAMPLES, json={}).raise_for_status()
        server = psutil.Process(process.pid)
        server.rlimit(psutil.RLIMIT_AS, (server.memory_info().vms + SPARE_BYTES,) * 2)
        server.rlimit(psutil.RLIMIT_CPU, (int(sum(server.cpu_times()[:2])) + SPARE_CPU_SECONDS,) * 2)
        yield http
        assert http.post(SAMPLES, json={}).status_code == 200
    assert "Traceback" not in process.log.result()


def open_socket(http):
    return socket.create_connection(("127.0.0.1", http.base_url.port), timeout=60)


def open_stream(http):
    return connect(f"ws://127.0.0.1:{http.base_url.port}/v1/estimators/reactor/stream", proxy=None)


def test_a_body_at_the_limit_passes(capped):
    assert capped.post(SAMPLES, content=b"{}".ljust(MOST_BODY_BYTES)).status_code == 200


def test_a_declared_size_is_refused_without_waiting_for_the_body(capped):
    with open_socket(capped) as link:
        link.sendall(
            f"POST {SAMPLES} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {10**12}\r\n\r\n".encode()
        )
        assert link.recv(4096).startswith(b"HTTP/1.1 413")


def test_a_client_that_asks_first_is_told_to_send_its_body(capped):
    head = f"POST {SAMPLES} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n"
    with open_socket(capped) as link:
        link.sendall(head.encode())
        assert link.recv(4096).startswith(b"HTTP/1.1 100")
        link.sendall(b"{}")
        assert link.recv(4096).startswith(b"HTTP/1.1 200")


def test_a_chunked_body_larger_than_the_memory_is_refused(capped):
    refused = capped.post(SAMPLES, content=repeat(b" " * 2**20, 2 * SPARE_BYTES // 2**20))
    assert (refused.status_code, refused.json()["code"]) == (413, "too_large")
    assert str(MOST_BODY_BYTES) in refused.json()["detail"]


def test_a_compressed_message_larger_than_the_memory_closes_its_websocket(capped):
    with open_stream(capped) as stream, pytest.raises(ConnectionClosed) as closing:
        stream.send(b" " * (SPARE_BYTES + 2**20))
        stream.recv(60)
    assert closing.value.rcvd.code == 1009 and str(MOST_BODY_BYTES) in closing.value.rcvd.reason


@pytest.mark.parametrize("depth", [MOST_JSON_DEPTH + 1, MOST_BODY_BYTES // 2])
def test_deep_json_is_refused_on_both_ways_in(capped, depth):
    text = "[" * depth + "]" * depth
    with open_stream(capped) as stream:
        stream.send(text)
        for problem in (capped.post(SAMPLES, content=text).json(), json.loads(stream.recv(60))):
            assert problem["status"] == 422 and f"limit of {MOST_JSON_DEPTH} levels" in problem["detail"]
        stream.send("{}")
        assert "sequence" in json.loads(stream.recv(60))


@settings(derandomize=True, deadline=None, database=None)
@given(st.text('[]{}"\\é'), st.integers(MOST_JSON_DEPTH - 2, MOST_JSON_DEPTH))
def test_brackets_in_strings_are_not_nesting(text, depth):
    content = text
    for level in range(depth):
        content = [text, content] if level % 2 else {text: content}
    check_nesting(json.dumps(content).encode())
    with pytest.raises(Refusal):
        check_nesting(json.dumps([[[content]]]).encode())


def test_connections_beyond_the_limit_are_told_so_and_the_others_carry_on(capped):
    with open_stream(capped) as stream, ExitStack() as links:
        for _ in range(MOST_CONNECTIONS):
            links.enter_context(open_socket(capped))
        with open_socket(capped) as surplus, surplus.makefile("rb") as answer:
            surplus.sendall(b"GET /v1/estimators HTTP/1.1\r\nHost: localhost\r\n\r\n")
            text = answer.read().decode()
        assert (
            " 503 " in text and "retry-after" in text and f"limit of {MOST_CONNECTIONS} connections" in text
        )
        with pytest.raises(InvalidStatus, match="503"), open_stream(capped):
            pass
        stream.send("{}")
        assert "sequence" in json.loads(stream.recv(60))


def test_a_request_that_never_arrives_loses_its_connection_but_a_quiet_websocket_does_not(own_server):
    head = f"POST {SAMPLES} HTTP/1.1\r\nHost: localhost\r\n".encode()
    with own_server(prelude="import service.limits; service.limits.MOST_ARRIVAL_SECONDS = 1") as (_, http):
        assert http.put("/v1/estimators/reactor", json={"model": "cstr"}).status_code == 201
        with open_stream(http) as stream, ExitStack() as stack:
            links = [stack.enter_context(open_socket(http)) for _ in range(3)]
            links[1].sendall(head)
            links[2].sendall(head + b"Content-Length: 2\r\n\r\n{")
            assert [link.recv(1) for link in links] == [b""] * 3
            stream.send("{}")
            assert json.loads(stream.recv(240))["sequence"] == 1
