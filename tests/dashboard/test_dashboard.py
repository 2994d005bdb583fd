"""The dashboard, as an operator uses it."""

import re
from pathlib import Path

from playwright.sync_api import expect

from tests.dashboard.steps import HTML, TANK, create, drag_across, open_tank, picture, plot, post, press, send


def test_a_rewind_shows_before_the_next_sample(page, service):
    open_tank(page, service, "rewound", 8)
    service.http.post("/v1/estimators/rewound/rewind", json={"time": 3}).raise_for_status()
    expect(page.locator("#facts")).to_contain_text("sample 8 at 3 s")
    expect(plot(page).locator(".when")).to_have_text("at 3 s")
    post(service, "rewound", {"time": 9})
    expect(page.locator("#facts")).to_contain_text("sample 9 at 9 s")
    page.reload()
    expect(page.get_by_role("button", name="Rewound from 7 s")).to_be_visible()
    expect(plot(page).locator(".when")).to_have_text("at 9 s")
    plot(page).get_by_role("img").press("ArrowLeft")
    expect(plot(page).locator(".when")).to_have_text("at 3 s")


def test_html_in_a_model_shows_as_text(page, service):
    open_tank(page, service, "html", 2)
    expect(plot(page).locator(".unit")).to_have_text(HTML)
    page.get_by_role("link", name="Estimators").click()
    expect(page.get_by_role("link", name=re.compile("^html"))).to_contain_text(HTML)
    assert page.locator("main img").count() == 0
    assert "default-src 'none'" in service.http.get("/").headers["content-security-policy"]


def test_late_readings_outputs_and_descriptions(page, service):
    model = TANK | {
        "description": HTML,
        "sensors": TANK["sensors"] | {"dip": {"measures": "level", "sd": 0.05}},
        "outputs": {"volume": {"expression": "2 * level", "description": HTML}, "spill": "log(level - 9)"},
        "estimator": TANK["estimator"] | {"max_late": 20},
    }
    create(service, "assays", model)
    send(service, "assays", 10)
    page.goto(f"{service.url}/#estimator=assays")
    expect(plot(page, "volume").locator(".readout")).to_contain_text("±")
    expect(plot(page, "spill").locator(".readout")).to_have_text("\N{EN DASH}")
    expect(page.locator(".description")).to_have_text([HTML, HTML])
    late = [{"time": 2.5, "values": {"dip": 1.04}}, {"time": 4, "values": {"dip": 10.4}}]
    post(service, "assays", late)
    send(service, "assays", 1)
    expect(plot(page).locator(".when")).to_have_text("at 10 s")
    expect(plot(page, "dip").locator(".when")).to_have_text("at 4 s")
    expect(page.get_by_role("button", name="dip: rejected")).to_be_visible()
    plot(page, "dip").get_by_role("img").press("ArrowLeft")
    expect(plot(page, "dip").locator(".when")).to_have_text("at 2.5 s")
    expect(plot(page, "dip").locator(".readout")).to_contain_text("1.04 ·")


def test_open_loop_shows_its_reason_with_timestamps(page, service):
    create(service, "blind")
    page.goto(f"{service.url}/#estimator=blind")
    expect(page.locator("#status")).to_contain_text("no sample yet")
    sample = {"time": "2025-01-01T00:00:00Z", "values": {}}
    estimate = service.http.post("/v1/estimators/blind/samples", json=sample).json()
    expect(page.locator("#status")).to_contain_text("open loop")
    expect(page.get_by_text(estimate["reason"])).to_be_visible()
    expect(page.get_by_role("button", name="gauge: missing")).to_be_visible()


def test_live_points_arrive_and_cursors_are_linked_and_a_zoom_pauses(page, service):
    open_tank(page, service, "zoom", 19)
    before = picture(page)
    send(service, "zoom", 2)
    expect(plot(page).locator(".when")).to_have_text("at 20 s")
    assert picture(page) != before
    plot(page).get_by_role("img").press("Shift+ArrowLeft")
    expect(plot(page, "gauge").locator(".when")).to_have_text("at 10 s")
    drag_across(page, plot(page))
    send(service, "zoom", 1)
    expect(page.locator("#facts")).to_contain_text("sample 22")
    expect(plot(page, "gauge").locator(".when")).to_have_text("at 12 s")
    assert "zoom=" in page.url
    press(page, "Back to live")
    expect(plot(page).locator(".when")).to_have_text("at 21 s")


def test_the_download_joins_the_pages_of_the_history(page, service):
    open_tank(page, service, "long", 1005)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    whole = service.http.get("/v1/estimators/long/history?format=csv&limit=2000")
    assert Path(download.value.path()).read_bytes() == whole.content


def test_a_replaced_estimator_starts_afresh(page, service):
    open_tank(page, service, "twice", 5)
    page.provoked = "404"  # A poll may fall between the two requests.
    service.http.delete("/v1/estimators/twice")
    create(service, "twice")
    send(service, "twice", 2)
    expect(plot(page).locator(".when")).to_have_text("at 1 s")


def test_the_column_has_profiles_search_and_pins_that_a_link_keeps(page, service):
    create(service, "column", "column")
    post(service, "column", {"values": {}})
    page.set_viewport_size({"width": 375, "height": 740})
    page.goto(f"{service.url}/#estimator=column")
    expect(plot(page, "x_0 … x_41").locator("canvas")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    expect(plot(page, "M_0 … M_41").locator("canvas")).to_be_in_viewport(ratio=0.5)  # despite 84 sensors
    expect(plot(page, "M_0 … M_41").locator(".note")).to_contain_text("Off the scale: M_0 =")
    drag_across(page, plot(page, "x_0 … x_41"))
    expect(plot(page, "x_0 … x_41").locator(".readout")).to_contain_text("x_25:")
    page.get_by_role("searchbox").fill("x_37")
    page.get_by_role("button", name="Pin x_37").press("Enter")
    page.get_by_role("searchbox").fill("n_12")
    page.reload()
    expect(page.locator("figure h3")).to_contain_text(["x_37", "n_12", "Computing time"])
    expect(page.locator("figure")).to_have_count(3)


def test_the_theme_follows_the_system_until_it_is_chosen(page, service):
    page.emulate_media(color_scheme="dark")
    page.goto(service.url)
    page.get_by_role("button", name="Light theme").click()
    page.reload()
    expect(page.locator("html")).to_have_attribute("data-theme", "light")


def test_the_plot_goes_on_without_a_gap_after_a_restart(page, start, tmp_path):
    first = start("serve", "--port", 0, "--data", tmp_path)
    open_tank(page, first, "tank", 5)
    page.provoked = "net::ERR_|WebSocket connection"  # The browser logs each failed connection itself.
    first.process.kill()
    first.process.wait()
    expect(page.locator("#status")).to_contain_text("no connection")
    page.context.set_offline(True)
    second = start("serve", "--port", first.http.base_url.port, "--data", tmp_path)
    send(second, "tank", 3)
    page.context.set_offline(False)
    expect(plot(page).locator(".when")).to_have_text("at 7 s")
    for time in reversed(range(7)):
        plot(page).get_by_role("img").press("ArrowLeft")
        expect(plot(page).locator(".when")).to_have_text(f"at {time} s")
    expect(page.locator("#outage")).to_be_hidden()


def test_the_demo_says_that_it_compiles_and_then_flags_an_injected_drift(page, start):
    # This is the list while the solver compiles, which it has long since done here.
    page.route("**/v1/estimators", lambda route: route.fulfill(json={"estimators": []}))
    page.goto(start("demo", "--port", 0, "--interval", 0.05).url)
    expect(page.get_by_role("status")).to_contain_text("compiles the solver")
    expect(page.get_by_text("No estimator yet")).to_have_count(0)
    page.unroute("**/v1/estimators")
    expect(page.get_by_role("region", name="States and parameters")).to_contain_text("truth")
    expect(page.get_by_role("button", name="T_cw: ok")).to_be_visible()
    page.get_by_label("Sensor to break").select_option("T_cw")
    page.get_by_role("button", name="Drift").click()
    expect(page.get_by_role("group", name="Break a sensor")).to_contain_text("drift on T_cw")
    expect(page.get_by_role("button", name="T_cw: rejected")).to_be_visible()
    page.get_by_role("button", name="Clear faults").click()
    expect(page.get_by_role("group", name="Break a sensor")).not_to_contain_text("drift on T_cw")
