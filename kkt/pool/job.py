"""An MPI job on this machine, which lives no longer than the process that started it."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path


class Job:
    def __init__(self, ranks: int, secret: str) -> None:
        """Raises OSError if there is no mpiexec."""
        search = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
        mpiexec = shutil.which("mpiexec", path=search)
        if mpiexec is None:
            raise FileNotFoundError("mpiexec was not found; install the mpich package, or another MPI")
        self._folder = Path(tempfile.mkdtemp(prefix="asmhe-pool-"))
        self.address = str(self._folder / "socket")
        os.mkfifo(self._folder / "lifeline")
        self._lifeline = os.open(self._folder / "lifeline", os.O_RDWR)
        packages = os.pathsep.join(
            filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")])
        )
        self.process = subprocess.Popen(
            [mpiexec, "-n", str(ranks), sys.executable, "-P", "-m", "kkt.pool.server", self._folder],
            env=os.environ
            | {"ASMHE_POOL_SECRET": secret, "PYTHONPATH": packages, "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,  # the owner's standard output is for results
            start_new_session=True,  # Ctrl-C is the owner's to handle
        )

    def stop(self) -> None:
        os.close(self._lifeline)
        try:
            self.process.wait(1)
        except subprocess.TimeoutExpired:
            self.process.kill()  # its proxy then kills the ranks
            self.process.wait()
        shutil.rmtree(self._folder, ignore_errors=True)
