"""`asmhe serve`."""

import logging
import sys
from contextlib import AbstractContextManager, closing, nullcontext
from ipaddress import ip_address
from pathlib import Path

from estimator.workers import Pool
from plant_models import BUILT_IN_MODELS
from service.api.app import create_app
from service.api.server import Server
from service.commands.pool_link import check_address, read_secret
from service.errors import Refusal
from service.store.store import Store

logger = logging.getLogger(__name__)


def run(
    host: str,
    port: int,
    workers: int,
    pool_address: str | None,
    data: Path | None,
    sync: bool,
    retention: int | None,
) -> None:
    with closing(Store(data, sync, retention)) as store, _open_pool(workers, pool_address) as pool:
        server = Server(create_app({name: name for name in BUILT_IN_MODELS}, pool, store), host, port)
        print(f"Serving on {server.url} (Ctrl-C stops)", file=sys.stderr)
        if data is None:
            logger.warning("Estimators are kept in memory, and a restart loses them. --data DIR stores them.")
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
