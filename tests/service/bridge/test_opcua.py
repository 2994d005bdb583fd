"""Against asyncua's server, on a thread of its own."""

import asyncio
from datetime import UTC, datetime
from threading import Thread

import pytest
from asyncua import Server, ua
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

LAST_YEAR = datetime(2023, 1, 1, tzinfo=UTC)


class Plant:
    def __init__(self, port, loop):
        self.url, self._loop, self._server = f"opc.tcp://127.0.0.1:{port}", loop, None

    def start(self, folder=None):
        """With a folder of certificates, it admits only a user on an encrypted channel."""
        self._run(self._start(folder))

    def stop(self):
        if self._server:
            self._run(self._server.stop())
        self._server = None

    def set(self, name, value, time):
        status = ua.StatusCode(ua.StatusCodes.Good if value else ua.StatusCodes.UncertainSensorNotAccurate)
        content = ua.DataValue(ua.Variant(value or 999.0), StatusCode=status, SourceTimestamp=time)
        self._run(self._server.write_attribute_value(ua.NodeId(name, 2), content))

    def play(self, rows):
        for time, T1, Q1 in rows:
            self.set("T1", T1, time)
            self.set("Q1", Q1, time)

    def get(self, name):
        return self._run(self._server.get_node(ua.NodeId(name, 2)).read_value())

    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if (username, password) == ("me", "hunter2") else None

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    async def _start(self, folder):
        server = Server(user_manager=self if folder else None)
        await server.init()
        server.set_endpoint(self.url)
        policies = ua.SecurityPolicyType
        server.set_security_policy(
            [policies.Basic256Sha256_SignAndEncrypt if folder else policies.NoSecurity]
        )
        if folder:
            await server.load_certificate(folder / "server.pem")
            await server.load_private_key(folder / "server-key.pem")
        for name, value in {"T1": 99.0, "Q1": 1.0, "Th": 0.0, "health": "", "time": ""}.items():
            node = await server.nodes.objects.add_variable(ua.NodeId(name, 2), name, value)
            await node.write_value(ua.DataValue(ua.Variant(value), SourceTimestamp=LAST_YEAR))
            await node.set_writable(name not in ("T1", "Q1"))
        await server.start()
        self._server = server


@pytest.fixture
def plant(port):
    loop = asyncio.new_event_loop()
    thread = Thread(target=loop.run_forever, daemon=True)
    thread.start()
    plant = Plant(port, loop)
    yield plant
    plant.stop()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


def test_estimates_equal_replay_across_restarts(plant, service, bridge, rows, replayed, until):
    plant.start()
    process = bridge(
        service.url,
        "heater",
        f"""[opcua]
        url = "{plant.url}"
        read = {{ T1 = "ns=2;s=T1", Q1 = "ns=2;s=Q1" }}
        write = {{ Th = "ns=2;s=Th", "T1.health" = "ns=2;s=health", time = "ns=2;s=time" }}""",
    )
    process.await_log("Connected")
    plant.play(rows[:4])
    service.await_samples(4)

    plant.stop()
    process.await_log("No connection")
    plant.start()
    process.await_log("Connected", 2)
    plant.play(rows[4:8])
    service.await_samples(8)

    service.kill()
    plant.play(rows[8:])
    process.await_log("No answer from")
    service.start()
    until(lambda: plant.get("time") == rows[-1][0].isoformat())
    assert service.results() == replayed
    assert (plant.get("Th"), plant.get("health")) == replayed[-1][::2]
    process.terminate()
    assert "Took a reading of T1 as missing" in process.ended(0)


def test_credentials_and_encryption(plant, bridge, server_url, reactor, http, tmp_path, monkeypatch):
    for name in ("server", "bridge", "stranger"):
        write_certificate(tmp_path, name)
    plant.start(tmp_path)

    def run(password, server="server", node="T1", more=""):
        monkeypatch.setenv("ASMHE_BRIDGE_PASSWORD", password)
        tables = f"""[opcua]
            url = "{plant.url}"
            username = "me"
            security = "Basic256Sha256"
            cert_file = "bridge.pem"
            key_file = "bridge-key.pem"
            server_cert_file = "{server}.pem"
            read.T_R = "ns=2;s={node}"
            {more}"""
        return bridge(server_url, reactor.rpartition("/")[2], tables)

    wary, mistaken, misspelt = run("hunter2", server="stranger"), run("hunter3"), run("hunter2", node="T9")
    log = mistaken.ended(2)
    assert "refused the bridge" in log
    assert "BadNodeIdUnknown" in misspelt.ended(2)
    process = run("hunter2", more='write.C_A = "ns=2;s=Q1"')
    process.await_log("Connected")
    plant.set("T1", 384.5, datetime.now(UTC))
    process.await_log("Could not write C_A")
    assert http.get(f"{reactor}/estimate").json()["sensors"]["T_R"]["measured"] == 384.5
    process.terminate()
    assert "hunter" not in log + process.ended(0)
    wary.await_log("check the certificates")
    wary.terminate()
    assert "Connected" not in wary.ended(0)


def write_certificate(folder, name):
    key = cert_gen.generate_private_key()
    uri = x509.UniformResourceIdentifier(f"urn:test:{name}")
    certificate = cert_gen.generate_self_signed_app_certificate(key, name, {}, [uri], [])
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
    (folder / f"{name}-key.pem").write_bytes(cert_gen.dump_private_key_as_pem(key))
