"""A small model, and what the tests often do with the service and the page."""

from playwright.sync_api import expect

HTML = "<img src=x onerror=alert(1)>"
TANK = {
    "name": HTML,
    "states": {"level": {"initial": 1, "initial_sd": 1, "process_sd": 0.1, "unit": HTML}},
    "derivatives": {"level": "0"},
    "sensors": {"gauge": {"measures": "level", "sd": 0.1}},
    "estimator": {"sample_time": 1, "horizon": 3},
}


def create(service, id, model=TANK, **body):
    service.http.put(f"/v1/estimators/{id}", json={"model": model, **body}).raise_for_status()


def send(service, id, count):
    post(service, id, [{"values": {"gauge": 1 + 0.05 * (k % 3)}} for k in range(count)])


def open_tank(page, service, id, count):
    create(service, id)
    send(service, id, count)
    page.goto(f"{service.url}/#estimator={id}")
    expect(plot(page).locator(".when")).to_have_text(f"at {count - 1} s")


def plot(page, name="level"):
    return page.locator("figure").filter(has=page.get_by_role("img", name=f"Plot of {name}."))


def picture(page):
    return plot(page).locator("canvas").evaluate("canvas => canvas.toDataURL()")


def drag_across(page, figure):
    """From 22 % to 62 % of a plot's width."""
    figure.scroll_into_view_if_needed()
    box = figure.locator(".u-over").bounding_box()
    page.mouse.move(box["x"] + 0.22 * box["width"], box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.62 * box["width"], box["y"] + 20, steps=3)
    page.mouse.up()
    page.mouse.move(0, 0)


def post(service, id, samples):
    return service.http.post(f"/v1/estimators/{id}/samples", json=samples).raise_for_status().json()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def legend(page, section):
    """It names only the series that have something to draw."""
    return page.get_by_role("region", name=section, exact=True).locator(".legend")
