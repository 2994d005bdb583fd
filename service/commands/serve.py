"""`asmhe serve`."""

import logging
import sys
from ipaddress import ip_address

from plant_models import BUILT_IN_MODELS
from service.api.app import create_app
from service.api.server import Server

logger = logging.getLogger(__name__)


def run(host: str, port: int) -> None:
    server = Server(create_app({name: name for name in BUILT_IN_MODELS}), host, port)
    print(f"Serving on {server.url} (Ctrl-C stops)", file=sys.stderr)
    if not ip_address(server.address).is_loopback:
        logger.warning("There is no access control: whoever can reach this port can change every estimator.")
    server.run()
