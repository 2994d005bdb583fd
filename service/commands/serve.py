"""`asmhe serve`."""

import logging
import signal
from contextlib import closing
from pathlib import Path
from typing import Literal

from service.api.access import Hosts
from service.api.app import create_app
from service.api.server import Server, is_loopback, load_tls
from service.commands.logs import configure_logs
from service.commands.pool_link import open_pool
from service.commands.signals import unwinding_on
from service.commands.tokens import service_tokens
from service.live.catalogue import Catalogue
from service.live.garbage import make_collections_rare
from service.live.memory import MemoryBudget
from service.store.store import Store

logger = logging.getLogger(__name__)


def run(
    host: str,
    port: int,
    workers: int,
    pool_address: str | None,
    data: Path | None,
    models: Path | None,
    sync: bool,
    retention: int | None,
    gigabytes: float | None,
    max_ahead: float,
    allowed_hosts: str,
    tls_cert: Path | None,
    tls_key: Path | None,
    log_format: Literal["text", "json"],
) -> None:
    configure_logs(log_format)
    tokens, tls, catalogue = service_tokens(host), load_tls(tls_cert, tls_key), Catalogue(models)
    hosts = Hosts(allowed_hosts, host)
    memory = MemoryBudget(gigabytes and 1e9 * gigabytes)
    with (
        unwinding_on(signal.SIGTERM),
        closing(Store(data, sync, retention)) as store,
        open_pool(workers, pool_address) as pool,
    ):
        app = create_app(catalogue, pool, store, tokens, hosts, memory=memory, max_ahead=max_ahead)
        server = Server(app, host, port, tls)
        logger.info("Serving on %s (Ctrl-C stops)", server.url)
        if data is None:
            logger.warning("Estimators are kept in memory, and a restart loses them. --data DIR stores them.")
        if not (tls or is_loopback(host)):
            logger.warning("Tokens cross the network unencrypted. Give --tls-cert, or use a proxy with TLS.")
        make_collections_rare()
        server.run()
