"""What a browser loads. All of it is installed with the service, so none needs the internet."""

from pathlib import Path

from fastapi import FastAPI, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

STATIC = Path(__file__).parents[1] / "static"
# The dashboard shows text that users wrote, and holds a token: it may load and reach only this service.
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)


def add_pages(app: FastAPI) -> None:
    app.add_api_route("/", _show_dashboard, include_in_schema=False)
    app.add_api_route("/docs", _show_docs, include_in_schema=False)
    app.mount("/static/swagger-ui", StaticFiles(packages=[("fastapi_offline", "static")]))
    app.mount("/static/uplot", StaticFiles(packages=[("uplot", "static")]))
    app.mount("/static", StaticFiles(directory=STATIC))


async def _show_dashboard() -> Response:
    return FileResponse(STATIC / "dashboard" / "index.html", headers={"Content-Security-Policy": POLICY})


async def _show_docs() -> Response:
    # Relative, so that they hold under a proxy's prefix.
    return get_swagger_ui_html(
        title="asmhe",
        openapi_url="openapi.json",
        swagger_js_url="static/swagger-ui/swagger-ui-bundle.js",
        swagger_css_url="static/swagger-ui/swagger-ui.css",
        swagger_favicon_url="static/dashboard/icon.svg",
        swagger_ui_parameters={"validatorUrl": None},
    )
