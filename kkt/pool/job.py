"""An MPI job on this machine, which lives no longer than the process that started it."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from kkt.kernels.start_up import log

# With these, a launcher takes the job for part of a larger one, and starts it through srun, ssh or the like.
_CLUSTER_VARIABLES = ("SLURM_", "PBS_", "LSB_", "LSF_", "LOADL_", "SGE_", "PE_", "COBALT_", "PMI_", "PMIX_")
_LAUNCHER_VARIABLES = ("HYDRA_", "I_MPI_HYDRA_", "MPIEXEC_")
# The ranks leave when the lifeline closes, but a stopped one cannot, and gforker would wait for it for ever.
_WATCHDOG = 'exec 3<&0; (read _ <&3; sleep 1; kill -s KILL 0) & exec "$@" </dev/null 3<&-'


class Job:
    def __init__(self, ranks: int, secret: str) -> None:
        """Raises OSError if no job can be started here."""
        if not hasattr(socket, "AF_UNIX"):
            raise OSError("this system has no Unix sockets; run `asmhe pool` on Linux, and use --pool")
        launcher = _launcher()
        self._folder = Path(tempfile.mkdtemp(prefix="asmhe-pool-"))
        self.address = str(self._folder / "socket")
        os.mkfifo(self._folder / "lifeline")
        self._lifeline = os.open(self._folder / "lifeline", os.O_RDWR)
        rank = [sys.executable, "-P", "-m", "kkt.pool.server", str(self._folder)]
        with (self._folder / "lifeline").open("rb") as lifeline:
            self.process = subprocess.Popen(
                ["/bin/sh", "-c", _WATCHDOG, "sh", launcher, "-n", str(ranks), *rank],
                env=_environment(secret),
                stdin=lifeline,
                stdout=subprocess.DEVNULL,  # the owner's standard output is for results
                start_new_session=True,  # Ctrl-C is the owner's to handle
            )

    def stop(self) -> None:
        os.close(self._lifeline)
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(1)
        with contextlib.suppress(ProcessLookupError, PermissionError):  # All have ended.
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        shutil.rmtree(self._folder, ignore_errors=True)


def _launcher() -> str:
    """MPICH's gforker only forks. Its usual launcher, Hydra, always listens on every address."""
    search = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search)
    if mpiexec is None:
        raise FileNotFoundError("mpiexec was not found; install the mpich package, or another MPI")
    if gforker := shutil.which(f"{mpiexec}.gforker"):
        return gforker
    log.warning("%s may listen on the network while the pool runs. The mpich package's does not.", mpiexec)
    return mpiexec


def _environment(secret: str) -> dict[str, str]:
    foreign = _CLUSTER_VARIABLES + _LAUNCHER_VARIABLES
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    packages = filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")])
    loopback = "lo" if sys.platform == "linux" else "lo0"
    return inherited | {
        "ASMHE_POOL_SECRET": secret,
        "PYTHONPATH": os.pathsep.join(packages),
        "OPENBLAS_NUM_THREADS": "1",
        # The ranks talk through shared memory, yet UCX or libfabric would listen on the network for each.
        "UCX_TLS": "self,sm",
        "FI_TCP_IFACE": loopback,
        "FI_SOCKETS_IFACE": loopback,
    }
