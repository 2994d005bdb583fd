import asyncio
import json
from datetime import UTC, datetime, timedelta

import pytest

from service.bridge.config import Source
from service.bridge.forwarding import Forwarder
from service.bridge.gathering import Gatherer, Reading
from service.bridge.payloads import read_payload
from service.bridge.reports import Reports
from service.client import Client, Sample

START = datetime(2024, 1, 1, tzinfo=UTC)


def at(seconds):
    return START + timedelta(seconds=seconds)


def gathered(*steps, held=("u",)):
    """A step is a reading, or "wait" or "disconnect"."""
    samples = []
    gatherer = Gatherer(["a", "b", "u"], held, 0.25, 1, samples.append, Reports())
    for step in steps:
        if step == "wait":
            gatherer.release(1)
        elif step == "disconnect":
            gatherer.forget()
        else:
            name, seconds, *rest = step
            gatherer.add(Reading(name, at(seconds), *rest), 0)
    return [((datetime.fromisoformat(s.time) - START).total_seconds(), s.values) for s in samples]


def test_tags_that_come_in_batches_are_gathered_by_source_time():
    steps = [("a", 0, 1), ("a", 1, 2), ("b", 0.1, 3), ("b", 0.9, 4), ("u", 0, 5), ("u", 1, 6)]
    assert gathered(*steps) == [(0, {"a": 1, "b": 3, "u": 5}), (1, {"a": 2, "b": 4, "u": 6})]


def test_an_incomplete_sample_waits_for_the_clock_or_a_complete_one():
    assert gathered(("a", 0, 1)) == []
    assert gathered(("a", 0, 1), "wait") == [(0, {"a": 1})]
    assert [time for time, _ in gathered(("a", 0, 1), ("a", 1, 1), ("b", 1, 1), ("u", 1, 1))] == [0, 1]


def test_a_duplicate_is_ignored_and_a_latecomer_joins_its_sample():
    assert gathered(("a", 0, 1), "wait", ("a", 0, 1), ("b", 0.1, 2), "wait") == [(0, {"a": 1}), (0, {"b": 2})]


def test_a_fast_tag_loses_no_reading():
    assert gathered(("a", 0, 1), ("a", 0.1, 2), "wait") == [(0, {"a": 1}), (0.1, {"a": 2})]


@pytest.mark.parametrize("end", [("b", 2, None), "disconnect"])
def test_a_held_sensor_repeats_until_it_is_in_doubt(end):
    samples = gathered(("b", 0, 7), ("a", 1, 1), "wait", end, ("a", 2, 1), ("a", 3, 1), "wait", held=["b"])
    assert [values.get("b") for _, values in samples] == [7, 7, None, None]


def test_stored_values_start_inputs_but_make_no_sample(caplog):
    assert gathered(("u", -9e6, 5, True), ("b", -9e6, 2, True), ("a", 0, 1), "wait") == [
        (0, {"a": 1, "u": 5})
    ]
    assert "Skipped the stored value of b" in caplog.text


def test_a_stored_input_does_not_reach_back_into_a_backlog():
    assert gathered(("u", 1, 5, True), ("a", 0, 1), ("a", 1, 2), "wait") == [
        (0, {"a": 1}),
        (1, {"a": 2, "u": 5}),
    ]


def test_a_reading_from_the_future_is_dropped(caplog):
    assert gathered(("a", 1e10, 1), "wait") == []
    assert "from the future" in caplog.text


@pytest.mark.parametrize(
    ("body", "keys", "expected"),
    [
        (21.5, {}, (None, 21.5)),
        (float("nan"), {}, (None, None)),
        ({"value": "2", "ts": START.timestamp() * 1000, "quality": 192}, {}, (START, 2)),
        ({"value": True, "timestamp": START.timestamp(), "quality": "GOOD"}, {}, (START, 1)),
        ({"time": "2024-01-01T01:00+01:00", "quality": "Uncertain"}, {}, (START, None)),
        ({"p": {"c": 3}, "at": "2024-01-01 00:00"}, {"value": "p.c", "time": "at"}, (START, 3)),
    ],
)
def test_payloads(body, keys, expected):
    assert read_payload(json.dumps(body).encode(), Source(topic="t", **keys)) == expected


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"21,5", "not a number"),
        (b"\xff\x00", "not a number"),
        (b'{"Value": 1}', 'Did you mean "Value"'),
        (b'{"value": 1, "time": "noon"}', "ISO 8601"),
        (b'{"value": 1, "quality": 0}', "not known to be good"),
    ],
)
def test_unreadable_payloads(payload, cause):
    with pytest.raises(ValueError, match=cause):
        read_payload(payload, Source(topic="t"))


def test_overflow_gaps_and_refusals_are_reported_and_block_nothing(server_url, reactor, caplog):
    estimates, reports = [], Reports()

    async def forward(client):
        forwarder = Forwarder(client, reactor.rpartition("/")[2], 4, reports)
        for seconds in (0, 1, 2, 3, -50, 1e5, 1e5 + 1):
            forwarder.put(Sample(at(seconds).isoformat(), {"T_R": 384.0}))
        sending = asyncio.create_task(forwarder.run(estimates.append))
        await asyncio.wait_for(forwarder.drain(), 60)
        sending.cancel()

    with Client(server_url) as client:
        asyncio.run(forward(client))
    reports.summarise()
    assert [estimate.time for estimate in estimates] == [at(s).isoformat() for s in (3, 1e5, 1e5 + 1)]
    for report in ("service.buffer is 4", "full buffer: 2 more", "(too_late)", "Restarted the window"):
        assert report in caplog.text
