"""The floor under the service's latency: a FastAPI route that does nothing, on the service's own server."""

import sys

from fastapi import FastAPI, Response

from service.api.server import Server

app = FastAPI()
app.state.registry = None  # The server would close it, but this program is killed.


@app.post("/empty")
@app.get("/readyz")
async def answer() -> Response:
    return Response(b"{}", media_type="application/json")


if __name__ == "__main__":
    server = Server(app, "127.0.0.1", 0)
    print(server.url, file=sys.stderr, flush=True)
    server.run()
