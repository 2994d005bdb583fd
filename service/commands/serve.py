"""`asmhe serve`."""

import logging
import sys
from contextlib import AbstractContextManager, nullcontext
from ipaddress import ip_address

from estimator.workers import Pool
from plant_models import BUILT_IN_MODELS
from service.api.app import create_app
from service.api.server import Server
from service.commands.pool_link import check_address, read_secret
from service.errors import Refusal

logger = logging.getLogger(__name__)


def run(host: str, port: int, workers: int, pool_address: str | None) -> None:
    with _open_pool(workers, pool_address) as pool:
        server = Server(create_app({name: name for name in BUILT_IN_MODELS}, pool), host, port)
        print(f"Serving on {server.url} (Ctrl-C stops)", file=sys.stderr)
        if not ip_address(server.address).is_loopback:
            logger.warning(
                "There is no access control: whoever can reach this port can change every estimator."
            )
        server.run()


def _open_pool(workers: int, address: str | None) -> AbstractContextManager[Pool | None]:
    if address is None:
        return Pool(ranks=workers) if workers else nullcontext()
    if workers:
        raise Refusal("Give --workers (ASMHE_WORKERS) or --pool (ASMHE_POOL), not both.")
    check_address(address)
    return Pool(address=address, secret=read_secret())
