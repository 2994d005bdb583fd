"""The link to the pool. Both ends must have a sound address and the shared secret."""

import os
from contextlib import AbstractContextManager, nullcontext

from estimator.workers import Pool, parse_address
from service.errors import Refusal

SHORTEST_SECRET = 16


def open_pool(workers: int, address: str | None) -> AbstractContextManager[Pool | None]:
    if address is None:
        return Pool(ranks=workers) if workers else nullcontext()
    if workers:
        raise Refusal("Give --workers (ASMHE_WORKERS) or --pool (ASMHE_POOL), not both.")
    check_address(address)
    return Pool(address=address, secret=read_secret())


def check_address(address: str) -> None:
    try:
        parse_address(address)
    except ValueError as error:
        raise Refusal(str(error)) from error


def read_secret() -> str:
    # Never an option, since every user of a machine can read a command line.
    secret = os.environ.get("ASMHE_POOL_SECRET", "")
    if len(secret) < SHORTEST_SECRET:
        raise Refusal(
            f"ASMHE_POOL_SECRET is {'too short' if secret else 'not set'}. Give the pool and the service "
            f"the same {SHORTEST_SECRET} or more characters, such as the output of `openssl rand -hex 32`."
        )
    return secret
