"""What needs attention, the past and the future of a plant, and an operator's changes."""

import re
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.dashboard.steps import HTML, TANK, create, legend, plot, post, press, send
from tests.service import tank

SLOW_TANK = TANK | {"time_unit": "h"}  # whose data stay fresh throughout a test
ROBUST = {"loss": "redescending"}
CONTROLLED = tank.TANK | {
    "inputs": {"inflow": {"default": 0.1, "unit": HTML, "description": HTML}},
    "outputs": {"volume": {"expression": "2 * level", "unit": "m³"}},
}
CONTROL = tank.CONTROL | {"limits": {"brim": {"expression": "level", "max": 3}}}
ROD = {
    "domains": {"x": {"start": 0, "end": 2, "elements": 4, "scheme": "backward"}},
    "states": {"u": {"over": "x", "initial": "x", "left": "u", "initial_sd": 0.1, "process_sd": 0.01}},
    "derivatives": {"u": "1 - diff(u, x)"},
    "sensors": {"tip": {"measures": "at(u, 2)", "sd": 0.01}},
    "estimator": {"sample_time": 1, "horizon": 2},
}


def enter(page, label, text):
    page.get_by_label(label).fill(text)
    page.keyboard.press("Enter")


def tile(page, id):
    return page.locator(".tile").filter(has=page.get_by_role("heading", name=id, exact=True))


def test_the_overview_says_ok_only_where_nothing_needs_attention(page, start):
    service = start("serve", "--port", 0)
    for id in "a-well", "faulty", "old":
        create(service, id, SLOW_TANK, settings=ROBUST)
    create(service, "stopped")
    for id in "a-well", "faulty", "stopped":
        send(service, id, 5)
    post(service, "faulty", {"values": {"gauge": 50}})
    post(service, "old", {"time": "2020-01-01T00:00:00Z", "values": {"gauge": 1}})
    page.goto(service.url)
    expect(tile(page, "a-well").locator(".badge")).to_have_text("✓ ok")
    expect(tile(page, "a-well").locator("polyline")).to_have_attribute(
        "points", re.compile(r"^(\S+ ){4}\S+$")
    )
    expect(tile(page, "faulty").locator(".badge")).to_have_text("✕ 1 sensor rejected")
    expect(tile(page, "faulty")).to_contain_text("Rejected: gauge")
    expect(tile(page, "old").locator(".badge")).to_have_text(re.compile(r"stale: data \d+ days old"))
    expect(tile(page, "stopped").locator(".badge")).to_contain_text("stale: nothing new")
    expect(page.locator(".tile h2")).to_have_text(["faulty", "old", "stopped", "a-well"])
    expect(page.locator("#attention")).to_have_text("3 of 4 need attention")
    page.provoked = "net::ERR_"
    service.process.kill()
    expect(page.locator(".badge")).to_have_text(["✕ no connection"] * 4)


def test_an_event_leads_to_its_time_in_a_history_that_is_thinned(page, service):
    create(service, "history", settings=ROBUST)
    send(service, "history", 100)
    post(service, "history", {"values": {"gauge": 50}})
    send(service, "history", 1000)
    page.goto(f"{service.url}/#estimator=history")
    expect(legend(page, "Readings")).to_have_text("readingprediction")
    page.get_by_label("History shown").select_option("All history")
    expect(page.locator("#range")).to_have_text("1,101 samples, thinned to their highs and lows")
    expect(legend(page, "Readings")).to_contain_text("rejected")
    expect(page.locator(".events li")).to_contain_text(["gauge back", "gauge rejected"])
    page.get_by_role("button", name="gauge rejected").click()
    expect(page.locator("#range")).to_have_text("70 s to 130 s · 61 samples")
    expect(page.get_by_label("History shown").locator(":checked")).to_have_text("Fixed range")
    page.mouse.move(0, 0)
    expect(plot(page, "gauge").locator(".readout")).to_contain_text("50 ·")
    press(page, "Range…")
    page.get_by_label("From").fill("500")
    press(page, "Show")
    expect(page.get_by_role("alert")).to_contain_text("From is not before To")
    page.get_by_label("To (s)").fill("509")
    press(page, "Show")
    expect(page.locator("#range")).to_have_text("500 s to 509 s · 10 samples")


@pytest.mark.parametrize(("zone", "hour"), [("", "12"), ("+01:00", "06")])
def test_a_range_of_timestamps_is_in_the_browsers_zone_unless_they_have_none(page, service, zone, hour):
    """The browser is in New York."""
    id = f"zone-{hour}"
    create(service, id)
    post(service, id, [{"time": f"2025-01-01T12:00:0{second}{zone}"} for second in range(10)])
    page.goto(f"{service.url}/#estimator={id}")
    expect(plot(page).locator(".when")).to_contain_text(f"{int(hour)}:00:09")
    press(page, "Range…")
    page.get_by_label("From").fill(f"2025-01-01T{hour}:00:03")
    press(page, "Show")
    expect(page.locator("#range")).to_contain_text("7 samples")


def test_inputs_an_overlay_and_the_forecast(page, service):
    create(service, "overlaid", CONTROLLED)
    post(service, "overlaid", [{"values": {"gauge": 1, "inflow": inflow}} for inflow in (0.1, 0.1, 0.25)])
    page.goto(f"{service.url}/#estimator=overlaid")
    expect(plot(page, "inflow").locator(".readout")).to_have_text("0.25")
    expect(plot(page, "inflow").locator(".description")).to_have_text(HTML)
    press(page, "Overlay inflow")
    press(page, "Overlay volume")
    page.reload()
    expect(plot(page, "inflow, volume").locator(".readout")).to_contain_text("inflow 0.25 · volume 2")
    expect(legend(page, "Overlay")).to_contain_text(f"inflow (0.1 to 0.25 {HTML})")
    press(page, "Own scales")
    expect(legend(page, "Overlay")).to_have_text("inflowvolume")
    expect(legend(page, "Outputs")).not_to_contain_text("forecast")
    press(page, "Forecast")
    expect(legend(page, "Outputs")).to_contain_text("forecast")
    assert page.locator("main img").count() == 0


def test_a_field_is_a_profile_over_its_domain(page, service):
    create(service, "rod", ROD)
    post(service, "rod", {"values": {"tip": 2}})
    page.goto(f"{service.url}/#estimator=rod")
    profile = plot(page, "u over x")
    expect(profile.locator(".when")).to_have_text("at x = 2, 0 s")
    profile.get_by_role("img").press("ArrowLeft")
    expect(profile.locator(".when")).to_have_text("at x = 1.5, 0 s")
    expect(profile.locator(".readout")).to_contain_text("u_3: 1.50 ±")


def test_a_controller_shows_its_goals_and_plan_and_a_target_can_be_changed(page, service):
    create(service, "steered", CONTROLLED, control=CONTROL)
    post(service, "steered", {"time": datetime.now(UTC).isoformat(), "values": {"gauge": 1}})
    page.goto(f"{service.url}/#estimator=steered")
    expect(legend(page, "Targets and limits")).to_contain_text("limittargetplan")
    expect(legend(page, "Moves")).to_contain_text("advised moveplan")
    expect(plot(page).locator(".note")).to_have_text("target 2 · brim: max 3")
    press(page, "Set the target level")
    enter(page, "New value", "1.5")
    expect(plot(page).locator(".note")).to_contain_text("target 1.5")
    expect(page.locator(".events")).to_contain_text("Target level: 2 → 1.5")
    assert service.http.get("/v1/estimators/steered/control").json()["targets"]["level"]["value"] == 1.5


def test_a_reader_logs_in_and_needs_the_write_token_for_each_switch_of_a_sensor(page, start):
    service = start("serve", "--port", 0, ASMHE_TOKEN="write", ASMHE_READ_TOKEN="read/?>~")
    service.http.headers["Authorization"] = "Bearer write"
    page.provoked = "401|403"
    page.goto(service.url)
    enter(page, "Token", "wrong")
    expect(page.get_by_role("alert")).to_have_text("The service refused that token.")
    enter(page, "Token", "read/?>~")
    expect(page.locator("pre")).to_contain_text(f"-X PUT {service.url}/v1/estimators/reactor")
    create(service, "tank")
    page.get_by_role("link", name="tank").click()
    send(service, "tank", 3)
    press(page, "Switch off gauge")
    press(page, "Switch off")
    expect(page.get_by_role("alert")).to_contain_text("may only read")
    enter(page, "Write token", "write")
    expect(page.locator("#status")).to_contain_text("1 sensor off")
    expect(page.locator(".events")).to_contain_text("gauge switched off")
    press(page, "Switch on gauge")
    press(page, "Switch on")
    expect(page.get_by_label("Write token")).to_be_visible()
    assert service.http.get("/v1/estimators/tank").json()["settings"]["sensors_off"] == ["gauge"]
