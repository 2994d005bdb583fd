"""Against Mosquitto."""

import getpass
import json
import os
import shutil
import socket
import subprocess
from contextlib import ExitStack

import pytest
import trustme
from paho.mqtt import client as paho
from paho.mqtt import publish

MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
pytestmark = pytest.mark.skipif(not MOSQUITTO, reason="needs the broker Mosquitto")


@pytest.fixture
def broker(tmp_path, port, until):
    def is_up():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def run(settings="allow_anonymous true"):
        config = tmp_path / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {tmp_path}/\n"
            f"listener {port} 127.0.0.1\n{settings}\n"
        )
        process = processes.enter_context(subprocess.Popen([MOSQUITTO, "-c", config]))
        processes.callback(process.kill)
        until(is_up)
        return process

    with ExitStack() as processes:
        yield run


def messages(rows):
    for time, T1, Q1 in rows:
        reading = {"value": T1 or 999, "time": time.isoformat(), "quality": "good" if T1 else "bad"}
        drive = {"drive": {"percent": Q1}, "ts": time.timestamp() * 1000}
        for topic, body in [("plant/T1", reading), ("plant/Q1", drive), ("plant/T1", reading)]:  # one twice
            yield topic, json.dumps(body), 1, False


def test_estimates_equal_replay_across_restarts(broker, port, service, bridge, rows, replayed, until):
    def send(batch):
        publish.multiple(list(batch), "127.0.0.1", port)

    first = broker()
    send([("plant/T1", "99", 1, True)])
    process = bridge(
        service.url,
        "heater",
        f"""[mqtt]
        url = "mqtt://127.0.0.1:{port}"
        read = {{ T1 = "plant/T1", Q1 = {{ topic = "plant/Q1", value = "drive.percent" }} }}
        write = {{ Th = "out/Th", "T1.health" = "out/health" }}""",
    )
    process.await_log("Skipped the stored value of T1")
    send([("plant/T1", "I/O Timeout", 1, False), *messages(rows[:4])])
    service.await_samples(4)

    first.terminate()
    first.wait()
    process.await_log("No connection")
    broker()
    send(messages(rows[4:8]))  # The broker keeps these until the bridge is back.
    service.await_samples(8)

    heard, listener = {}, paho.Client(paho.CallbackAPIVersion.VERSION2)
    listener.on_message = lambda _, __, message: heard.update({message.topic: message.payload})
    listener.connect("127.0.0.1", port)
    listener.subscribe("#")
    service.kill()
    send(messages(rows[8:]))
    process.await_log("No answer from")
    service.start()

    def last_was_heard():
        listener.loop(0.01)
        return json.loads(heard.get("out/health", "{}")).get("time") == rows[-1][0].isoformat()

    until(last_was_heard)
    listener.disconnect()
    assert service.results() == replayed
    assert json.loads(heard["out/Th"])["value"] == replayed[-1][0]
    assert {topic for topic in heard if not topic.startswith("plant/")} == {"out/Th", "out/health"}
    process.terminate()
    assert "'I/O Timeout' is not a number" in process.ended(0)


def test_credentials_and_tls(broker, port, bridge, server_url, reactor, http, tmp_path, monkeypatch, until):
    authority = trustme.CA()
    ca, server, passwords = tmp_path / "ca.pem", tmp_path / "server.pem", tmp_path / "passwords"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "me", "hunter2"], check=True)
    broker(f"certfile {server}\nkeyfile {server}\npassword_file {passwords}")

    def run(password, trust='ca_file = "ca.pem"', name="T_R"):
        monkeypatch.setenv("ASMHE_BRIDGE_PASSWORD", password)
        tables = f'[mqtt]\nurl = "mqtts://127.0.0.1:{port}"\nusername = "me"\nread.{name} = "T"\n{trust}'
        return bridge(server_url, reactor.rpartition("/")[2], tables)

    misspelt, wary, mistaken = run("hunter2", name="TR"), run("hunter2", trust=""), run("hunter3")
    assert 'Did you mean "T_R"?' in misspelt.ended(2)
    assert "is not trusted" in wary.ended(2)
    log = mistaken.ended(2)
    assert "refused the credentials" in log
    process = run("hunter2")
    process.await_log("Connected")
    login = {"username": "me", "password": "hunter2"}
    publish.single("T", "384.5", 1, hostname="127.0.0.1", port=port, auth=login, tls={"ca_certs": str(ca)})
    until(lambda: http.get(reactor).json()["sequence"])
    assert http.get(f"{reactor}/estimate").json()["sensors"]["T_R"]["measured"] == 384.5
    process.terminate()
    assert "hunter" not in log + process.ended(0)
