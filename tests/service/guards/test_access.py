"""Tokens, Host and Origin, and TLS, on real servers on loopback."""

import json
import ssl
from base64 import urlsafe_b64encode

import httpx
import pytest
import trustme
import typer
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from service.commands.cli import app

WRITE, READ = "write/+token==", "read/+token=="
REACTOR = "/v1/estimators/reactor"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def offers(token):
    return ["asmhe", "bearer." + urlsafe_b64encode(token.encode()).decode().rstrip("=")]


@pytest.fixture(scope="module")
def guarded(own_server):
    variables = {
        "ASMHE_TOKEN": WRITE,
        "ASMHE_READ_TOKEN": READ,
        "ASMHE_ALLOWED_HOSTS": "mhe.test, b.test:8443",
    }
    with own_server(**variables) as (process, http):
        assert http.put(REACTOR, json={"model": "cstr"}, headers=bearer(WRITE)).status_code == 201
        yield http
    log = process.log.result()
    assert not any(secret in log for secret in (WRITE, READ, offers(WRITE)[1], "Traceback"))


def open_stream(http, **options):
    return connect(f"ws://{http.base_url.netloc.decode()}{REACTOR}/stream", proxy=None, **options)


@pytest.mark.parametrize("path", ["/v1/estimators", REACTOR, "/v1/models", "/metrics"])
def test_reading_takes_either_token(guarded, path):
    for headers in (
        {},
        bearer("wrong"),
        bearer(WRITE[:-1]),
        {"Authorization": b"Bearer \xff"},
        {"Authorization": WRITE},
    ):
        refused = guarded.get(path, headers=headers)
        assert (refused.status_code, refused.json()["code"]) == (401, "unauthorized")
        assert refused.headers["WWW-Authenticate"] == "Bearer"
    assert [guarded.get(path, headers=bearer(token)).status_code for token in (READ, WRITE)] == [200, 200]


@pytest.mark.parametrize(
    ("method", "tail"),
    [
        ("PUT", ""),
        ("DELETE", ""),
        ("POST", "/samples"),
        ("POST", "/rewind"),
        ("PATCH", "/settings"),
        ("PATCH", "/control"),
    ],
)
def test_the_read_token_changes_nothing(guarded, method, tail):
    refused = guarded.request(method, REACTOR + tail, json={}, headers=bearer(READ))
    assert (refused.status_code, refused.json()["code"]) == (403, "read_only")


def test_the_read_token_may_post_a_forecast(guarded):
    path = "/v1/estimators/forecast"  # an id that must not pass for the route
    guarded.put(path, json={"model": "cstr"}, headers=bearer(WRITE)).raise_for_status()
    guarded.post(f"{path}/samples", json={}, headers=bearer(WRITE)).raise_for_status()
    assert guarded.post(f"{path}/forecast?steps=1").status_code == 401
    assert guarded.post(f"{path}/forecast?steps=1", headers=bearer(READ)).status_code == 200
    assert guarded.delete(path, headers=bearer(READ)).status_code == 403


def test_only_probes_and_pages_are_open(guarded):
    for path in ("/healthz", "/readyz", "/docs", "/openapi.json", "/static/uplot/uPlot.min.css"):
        assert guarded.get(path).status_code == 200
    assert guarded.get("/anything/else").status_code == 401
    assert guarded.get("/static/%2e%2e/limits.py").status_code == 404


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({}, 401),
        ({"subprotocols": offers("wrong")}, 401),
        ({"subprotocols": ["asmhe", "bearer.x"]}, 401),
        ({"subprotocols": offers(WRITE), "origin": "http://foreign.test"}, 403),
    ],
)
def test_a_websocket_is_refused_before_it_opens(guarded, options, status):
    with pytest.raises(InvalidStatus) as refusal, open_stream(guarded, **options):
        pass
    assert refusal.value.response.status_code == json.loads(refusal.value.response.body)["status"] == status


def test_a_browser_writes_with_a_subprotocol_and_a_reader_only_listens(guarded):
    with (
        open_stream(guarded, additional_headers=bearer(READ)) as reader,
        open_stream(guarded, subprotocols=offers(WRITE)) as writer,
    ):
        assert writer.subprotocol == "asmhe"
        reader.send("{}")
        assert json.loads(reader.recv(240))["code"] == "read_only"
        writer.send("{}")
        assert [json.loads(end.recv(240))["sequence"] for end in (writer, reader)] == [1, 1]


@pytest.mark.parametrize(
    ("host", "origin", "code"),
    [
        ("localhost:8000", "http://localhost:8000", None),
        ("[::1]:8000", None, None),
        ("MHE.test:8000", None, None),
        ("127.0.0.1:8000", "https://mhe.test", None),
        ("127.0.0.1:8000", "https://b.test:8443", None),
        ("foreign.test", "http://foreign.test", "foreign_host"),
        ("localhost.foreign.test", None, "foreign_host"),
        ("localhost:80@foreign.test", None, "foreign_host"),
        ("localhost:8000", "http://foreign.test", "foreign_origin"),
        ("localhost:8000", "http://localhost:3000", "foreign_origin"),
        ("mhe.test", "https://mhe.test:3000", "foreign_origin"),
        ("localhost:8000", "null", "foreign_origin"),
    ],
)
def test_host_and_origin_must_be_the_services_own(guarded, host, origin, code):
    headers = bearer(READ) | {"Host": host} | ({"Origin": origin} if origin else {})
    assert guarded.get(REACTOR, headers=headers).json().get("code") == code


def test_a_foreign_page_cannot_drive_a_service_without_tokens(http, reactor):
    assert (
        http.post(f"{reactor}/samples", content="{}", headers={"Origin": "http://foreign.test"}).status_code
        == 403
    )
    assert http.get(reactor).json()["sequence"] == 0


def test_simulate_and_demo_use_the_token(guarded, asmhe, monkeypatch):
    feed = "simulate", "cstr", "--steps", 1, "--create", "--post", guarded.base_url.join("/v1/estimators/fed")
    assert "token is missing" in asmhe(*feed, status=2).stderr
    monkeypatch.setenv("ASMHE_TOKEN", WRITE)
    assert json.loads(asmhe(*feed).stdout)["sequence"] == 1
    assert len(asmhe("demo", "--port", 0, "--steps", 1).stdout.splitlines()) == 2


@pytest.mark.parametrize(
    ("options", "variables", "hint"),
    [
        ("--host 0.0.0.0", {"ASMHE_TOKEN": ""}, "Set ASMHE_TOKEN"),
        ("", {"ASMHE_TOKEN": "two words"}, "ASMHE_TOKEN has a space"),
        ("", {"ASMHE_TOKEN": "same", "ASMHE_READ_TOKEN": "same"}, "Make them differ"),
        ("--allowed-hosts https://mhe.test", {}, "NAME or NAME:PORT"),
        ("--tls-key README.md", {}, "needs --tls-cert"),
        ("--tls-cert README.md", {}, "PEM files"),
    ],
)
def test_serve_refuses_an_unsafe_or_mistaken_start(asmhe, monkeypatch, options, variables, hint):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    # The last two contradict each other, so that nothing would listen even if the refusal were missing.
    assert hint in asmhe("serve", *options.split(), "--workers", 1, "--pool", "none", status=2).stderr


def test_tls_serves_requests_and_websockets(own_server, tmp_path):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    issued.private_key_pem.write_to_path(tmp_path / "key.pem")
    files = {"ASMHE_TLS_CERT": str(tmp_path / "cert.pem"), "ASMHE_TLS_KEY": str(tmp_path / "key.pem")}
    with own_server(verify=trust, **files) as (_, http):
        assert http.base_url.scheme == "https"
        assert http.put(REACTOR, json={"model": "cstr"}).status_code == 201
        with connect(
            f"wss://{http.base_url.netloc.decode()}{REACTOR}/stream", ssl=trust, proxy=None
        ) as stream:
            stream.send("{}")
            assert json.loads(stream.recv(240))["sequence"] == 1
        with pytest.raises(httpx.TransportError):
            http.get(http.base_url.copy_with(scheme="http", path="/healthz"))


def test_every_option_of_serve_has_its_variable():
    options = typer.main.get_command(app).commands["serve"].params
    assert [option.envvar for option in options] == [f"ASMHE_{option.name.upper()}" for option in options]
