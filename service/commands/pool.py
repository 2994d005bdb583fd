"""`asmhe pool`."""

import logging
import sys

from mpi4py import MPI

from estimator.workers import serve_pool
from service.commands.pool_link import check_address, read_secret


def run(address: str) -> None:
    logging.getLogger("kkt").setLevel(logging.INFO)  # so that it says when it is listening
    # Only rank 0 listens, so it judges for all: a mistake is reported once, and no rank is left waiting.
    secret, accepted = "", bytearray(1)
    try:
        if MPI.COMM_WORLD.rank == 0:
            check_address(address)
            secret, accepted[0] = read_secret(), True
    finally:
        MPI.COMM_WORLD.Bcast(accepted)
    if not accepted[0]:
        sys.exit(2)
    serve_pool(address, secret)
