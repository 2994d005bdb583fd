"""`asmhe serve`."""

import logging
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Literal

from estimator.workers import Pool
from plant_models import BUILT_IN_MODELS
from service.api.access import Hosts
from service.api.app import create_app
from service.api.server import Server, is_loopback, load_tls
from service.commands.logs import configure_logs
from service.commands.pool_link import check_address, read_secret
from service.commands.tokens import service_tokens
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
    allowed_hosts: str,
    tls_cert: Path | None,
    tls_key: Path | None,
    log_format: Literal["text", "json"],
) -> None:
    configure_logs(log_format)
    tokens, tls, exposed = service_tokens(), load_tls(tls_cert, tls_key), not is_loopback(host)
    if exposed and not tokens.required:
        raise Refusal(
            f'--host "{host}" is beyond loopback, where anyone could change every estimator. '
            "Set ASMHE_TOKEN, for example to the output of `openssl rand -hex 32`."
        )
    hosts = Hosts(allowed_hosts.replace(",", " ").split(), host)
    with closing(Store(data, sync, retention)) as store, _open_pool(workers, pool_address) as pool:
        app = create_app({name: name for name in BUILT_IN_MODELS}, pool, store, tokens, hosts)
        server = Server(app, host, port, tls)
        logger.info("Serving on %s (Ctrl-C stops)", server.url)
        if data is None:
            logger.warning("Estimators are kept in memory, and a restart loses them. --data DIR stores them.")
        if exposed and not tls:
            logger.warning("Tokens cross the network unencrypted. Give --tls-cert, or use a proxy with TLS.")
        server.run()


def _open_pool(workers: int, address: str | None) -> AbstractContextManager[Pool | None]:
    if address is None:
        return Pool(ranks=workers) if workers else nullcontext()
    if workers:
        raise Refusal("Give --workers (ASMHE_WORKERS) or --pool (ASMHE_POOL), not both.")
    check_address(address)
    return Pool(address=address, secret=read_secret())
