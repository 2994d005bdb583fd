import asyncio
import csv
import io
import json
from types import SimpleNamespace

import pytest
from fastapi import WebSocket
from websockets.exceptions import ConnectionClosedOK, InvalidStatus

from service.api.stream import Stream
from service.live.history import History


def receive(socket, count=1):
    return [json.loads(socket.recv(timeout=60)) for _ in range(count)]


def test_post_and_websocket_give_the_numbers_of_replay(asmhe, http, path, stream, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text(asmhe("simulate", "cstr", "--steps", 20).stdout)
    rows = list(csv.DictReader(io.StringIO(asmhe("replay", "cstr", log).stdout)))
    samples = [
        {
            "time": float(row["time"]),
            "values": {name: float(row[name]) for name in ("T_R", "T_cw", "F", "F_cw")},
        }
        for row in csv.DictReader(io.StringIO(log.read_text()))
    ]

    def one_by_one():
        return [http.post(f"{path}/samples", json=sample).json() for sample in samples]

    def as_a_list():
        return http.post(f"{path}/samples", json=samples).json()

    def by_websocket():
        with stream(path) as socket:
            for sample in samples:
                socket.send(json.dumps(sample))
            return receive(socket, len(samples))

    assert len(rows) == 20
    for send in (one_by_one, as_a_list, by_websocket):
        http.put(path, json={"model": "cstr"})
        for row, estimate in zip(rows, send(), strict=True):
            for name, state in estimate["states"].items():
                assert (float(row[name]), float(row[f"{name}.sd"])) == (state["value"], state["sd"])
            for name, sensor in estimate["sensors"].items():
                assert float(row[f"{name}.predicted"]) == sensor["predicted"]
                assert float(row[f"{name}.weight"]) == sensor["weight"]
        http.delete(path)


def test_a_stream_starts_now_or_resumes_after_a_sequence(http, reactor, stream, samples):
    past = http.post(f"{reactor}/samples", json=samples[:3]).json()
    with stream(reactor) as fresh, stream(reactor, "?after=1") as resumed:
        new = http.post(f"{reactor}/samples", json=samples[3:]).json()
        assert receive(fresh, 3) == new
        assert receive(resumed, 5) == past[1:] + new


def test_only_the_sender_hears_of_repeats_and_refusals(reactor, stream, samples):
    with stream(reactor) as sender, stream(reactor) as listener:
        for message in (samples[0], samples[0], {"time": -1000}, samples[1:3]):
            sender.send(json.dumps(message))
        sender.send("{")
        answers = [message.get("sequence") or message["code"] for message in receive(sender, 6)]
        assert answers == [1, 1, "too_late", 2, 3, "invalid_json"]
        assert [message["sequence"] for message in receive(listener, 3)] == [1, 2, 3]


def test_deleting_the_estimator_closes_its_streams(http, reactor, stream):
    with stream(reactor) as socket:
        http.delete(reactor)
        with pytest.raises(ConnectionClosedOK, match="deleted"):
            receive(socket)


@pytest.mark.parametrize(
    ("suffix", "query", "code"), [("x", "", "unknown_estimator"), ("", "?after=x", "invalid_request")]
)
def test_a_bad_handshake_gets_a_problem(reactor, stream, suffix, query, code):
    with pytest.raises(InvalidStatus) as refusal, stream(reactor + suffix, query):
        pass
    assert json.loads(refusal.value.response.body)["code"] == code


def test_a_stalled_reader_delays_nobody_and_misses_nothing(http, path, stream):
    # Long names make the estimates far outgrow the sockets' buffers.
    sensors = {f"gauge_{k}_{'x' * 90}": {"measures": "level", "sd": 1} for k in range(100)}
    model = {"states": {"level": {"process_sd": 1}}, "derivatives": {"level": "0"}, "sensors": sensors}
    http.put(path, json={"model": model, "settings": {"sample_time": 1, "horizon": 1}}).raise_for_status()
    with stream(path) as stalled:
        for _ in range(10):
            assert len(http.post(f"{path}/samples", json=[{}] * 100).json()) == 100
        assert [message["sequence"] for message in receive(stalled, 1000)] == list(range(1, 1001))


def test_a_websocket_that_the_server_has_closed_ends_its_stream_quietly():
    """As uvicorn's behaves after a ping that got no answer."""

    async def send(message):
        if message["type"] == "websocket.send":
            raise RuntimeError("Unexpected ASGI message 'websocket.send', after sending 'websocket.close'.")

    async def scenario():
        messages = asyncio.Queue()
        messages.put_nowait({"type": "websocket.connect"})
        messages.put_nowait({"type": "websocket.receive", "text": "not JSON"})
        history = History(None, None, None)
        runner = SimpleNamespace(history=history, closed=asyncio.Event(), submit=None)
        await Stream(WebSocket({"type": "websocket"}, messages.get, send), runner, None).run()
        assert messages.empty()

    asyncio.run(scenario())
