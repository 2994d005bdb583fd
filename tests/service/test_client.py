"""The client against the real server, with a relay between them where answers must go astray."""

import json
import shutil
import socket
import ssl
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import islice
from threading import Thread
from types import SimpleNamespace

import numpy as np
import pytest

from plant_models import load_model
from service.client import Client, Sample, ServiceError

VALUES = {"T_R": 384.0, "T_cw": 371.3}


@pytest.fixture
def id(reactor):
    return reactor.rpartition("/")[2]


@pytest.fixture
def relay(http):
    """A client whose next requests meet the fates in a list, and the requests that were made."""
    fates, seen = [], []

    class Handler(BaseHTTPRequestHandler):
        def relay(self):
            content = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            seen.append(self.headers)
            fate = fates.pop(0) if fates else "pass"
            if isinstance(fate, tuple):
                return self.answer(503, json.dumps({"code": "busy", "detail": "Busy."}).encode(), fate[1])
            response = http.request(self.command, self.path, content=content)
            if fate == "pass":
                self.answer(response.status_code, response.content)
            elif fate != "lose":
                self.answer(fate, b"<html>")

        def answer(self, status, content, retry_after="0"):
            self.send_response_only(status)
            self.send_header("Retry-After", retry_after)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = do_DELETE = relay

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        with Client(f"http://127.0.0.1:{server.server_port}") as client:
            yield client, fates, seen
        server.shutdown()
        thread.join()


def code_of(call, *arguments, **keywords):
    with pytest.raises(ServiceError) as caught:
        call(*arguments, **keywords)
    return caught.value.code


def test_an_estimator_from_creation_to_deletion(client):
    id = uuid.uuid4().hex
    assert client.create(id, "cstr", horizon=3).settings["horizon"] == 3
    assert code_of(client.estimate, id) == "no_estimate"
    first = client.send(id, np.float32(0), VALUES | {"F": np.int64(120)})
    assert first.sensors["T_R"].measured == 384 and first.states["C_A"].sd > 0
    rest = client.send_many(id, [Sample(1.2 * k, VALUES) for k in range(1, 5)])
    assert list(client.history(id, page_size=2)) == [first, *rest]
    assert list(client.history(id, after=3)) == rest[2:]
    assert client.estimate(id) == rest[-1]
    assert client.configure(id, sensors_off=["T_R"]).settings["sensors_off"] == ["T_R"]
    assert client.send(id, None, VALUES).sensors["T_R"].health == "rejected"
    assert client.describe(id).sequence == 6
    client.delete(id)
    assert code_of(client.delete, id) == "unknown_estimator"


def test_a_loaded_model_is_refused_with_what_to_give(client):
    with pytest.raises(ServiceError, match=r"a Model cannot be sent as its model.*tables as a dict"):
        client.create("loaded", load_model("cstr"))


def test_values_may_be_anything_with_items(client, id):
    pandas = pytest.importorskip("pandas")
    estimates = [
        client.send(id, 0, pandas.Series(VALUES)),
        client.send(id, 1.2, SimpleNamespace(items=VALUES.items)),
        *client.send_many(id, [Sample(2.4, pandas.Series(VALUES))]),
        client.send(id, 3.6, {"T_R": pandas.Series([383.9, 384.1])}),
    ]
    assert [each.sensors["T_R"].measured for each in estimates] == pytest.approx([384] * 4)


def test_refusals_keep_their_code_and_index(client, id):
    assert client.send(id, datetime(2030, 1, 1, tzinfo=UTC), VALUES).time == "2030-01-01T00:00:00+00:00"
    assert code_of(client.send, id, "2029-01-01", VALUES) == "too_late"
    assert code_of(client.send, id, float("nan"), VALUES) == "invalid_json"
    assert code_of(client.send, id, None, {"T_R": object()}) == "invalid_request"
    with pytest.raises(ServiceError, match='Did you mean "T_R"') as caught:
        client.send_many(id, [Sample(None, VALUES), Sample(None, {"TR": 1})])
    assert (caught.value.code, caught.value.index) == ("invalid_sample", 1)


@pytest.mark.parametrize("url", ["localhost:8000", "ftp://a", "http://", "http://a:99999", "http://me:pw@a"])
def test_a_bad_url_is_refused(url):
    assert code_of(Client, url) == "invalid_request"


def test_a_bad_token_is_refused_and_not_quoted():
    with pytest.raises(ServiceError, match="printable") as caught:
        Client(token="secret\n")
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize("fate", ["lose", 504])
def test_after_a_lost_answer_only_a_sample_with_a_time_is_sent_again(relay, id, fate):
    client, fates, seen = relay
    fates.append(fate)
    assert (client.send(id, 0, VALUES).sequence, len(seen)) == (1, 2)
    fates.extend([fate, fate])
    assert code_of(client.send, id, None, VALUES) == "outcome_unknown"
    assert code_of(client.send_many, id, [Sample(2.4, VALUES)]) == "outcome_unknown"
    assert (len(seen), client.describe(id).sequence) == (4, 3)
    fates.append(fate)
    client.delete(id)
    assert code_of(client.describe, id) == "unknown_estimator"


def test_a_busy_service_is_given_the_time_that_it_asks_for(relay, id, monkeypatch):
    client, fates, seen = relay
    waits = []
    monkeypatch.setattr(client._link.closed, "wait", waits.append)
    fates.extend([("busy", "7"), ("busy", "nonsense")])
    assert client.send(id, None, VALUES).sequence == 1
    assert waits[0] >= 7 > waits[1] > 0
    fates.extend([("busy", "3600"), ("busy", "Fri, 31 Dec 2100 23:59:59 GMT")])
    assert [code_of(client.describe, id), code_of(client.describe, id), len(seen)] == ["busy", "busy", 5]


@pytest.mark.parametrize("status", [200, 404])
def test_another_kind_of_server_is_reported(relay, id, status):
    client, fates, _ = relay
    fates.append(status)
    assert code_of(client.describe, id) == "unexpected_answer"


def test_a_sample_that_was_never_sent_is_not_in_doubt():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with Client(f"http://127.0.0.1:{deaf.getsockname()[1]}", retry_for=0.2) as client:
            assert code_of(client.send, "a", None, VALUES) == "unreachable"


def test_a_stream_starts_when_asked_for_and_reports_a_break(client, id):
    client.send(id, None, VALUES)
    stream = client.stream(id)
    sent = client.send(id, None, VALUES)
    assert next(stream) == sent
    assert code_of(next, client.stream(id, after=9)) == "stream_ahead"
    client.delete(id)
    assert code_of(next, stream) == "unknown_estimator"


def test_closing_ends_a_stream_in_another_thread(client, id):
    client.send(id, None, VALUES)
    stream = client.stream(id, after=0)
    assert next(stream).sequence == 1
    with ThreadPoolExecutor(1) as worker:
        rest = worker.submit(list, stream)
        client.close()
        assert rest.result(60) == []
    assert code_of(client.describe, id) == "closed"


def test_a_stream_and_a_sender_carry_on_across_a_killed_server(start, tmp_path):
    process, url = start("serve", "--port", "0", "--data", str(tmp_path))
    with ThreadPoolExecutor(2) as workers, Client(url, retry_for=240) as client:
        client.create("a", "cstr")
        stream = client.stream("a")
        sent = client.send_many("a", [Sample(None, VALUES)] * 3)
        first = next(stream)
        process.kill()
        process.wait()
        rest = workers.submit(list, islice(stream, 5))
        more = workers.submit(lambda: [client.send("a", None, VALUES) for _ in range(3)])
        start("serve", "--port", url.rpartition(":")[2], "--data", str(tmp_path))
        assert [first, *rest.result(240)] == sent + more.result(240)
        stream.close()


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_the_token_and_tls_serve_requests_and_the_stream(start, tmp_path, monkeypatch):
    certificate, key = str(tmp_path / "certificate.pem"), str(tmp_path / "key.pem")
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-out", certificate, "-keyout", key], check=True, capture_output=True)
    monkeypatch.setenv("ASMHE_TOKEN", uuid.uuid4().hex)
    _, url = start("serve", "--port", "0", "--tls-cert", certificate, "--tls-key", key)
    tls = ssl.create_default_context(cafile=certificate)
    with Client(url, tls=tls) as client, Client(url, tls=tls, token="") as stranger, Client(url) as wary:
        client.create("a", "cstr")
        assert client.send("a", 0, VALUES) == next(client.stream("a", after=0))
        assert code_of(stranger.describe, "a") == "unauthorized"
        assert code_of(wary.describe, "a") == "untrusted_certificate"


def test_a_stream_does_not_skip_what_is_no_longer_kept(start):
    _, url = start("serve", "--port", "0", "--retention", "2")
    with Client(url) as client:
        client.create("a", "cstr")
        client.send_many("a", [Sample(None, VALUES)] * 5)
        assert code_of(next, client.stream("a", after=1)) == "history_gap"


def test_importing_the_client_loads_no_numerics_and_no_server():
    script = "import sys, service.client; print({'numpy', 'casadi', 'numba', 'fastapi'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
