"""The pool's life: its link, its failures and its end."""

import errno
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from estimator import Estimator, SettingsError
from kkt import Pool, PoolSolver, Solver
from kkt.derivatives import Derivatives
from kkt.pool import job, wire
from plant_models import load_model
from tests.estimator.plants import simulate, vector
from tests.kkt.chains import QuadraticChain


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def ranks_of(pid):
    """In the order of their ranks."""
    found = [child for child in psutil.Process(pid).children(recursive=True) if "PMI_RANK" in child.environ()]
    return sorted(found, key=lambda child: child.environ()["PMI_RANK"])


def have_ended(processes):
    try:
        return not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in processes)
    except psutil.NoSuchProcess:
        return False


def assert_same(found, expected):
    (values, sds), (expected_values, expected_sds) = vector(found), vector(expected)
    assert found.status == "ok"
    assert np.max(np.abs(values - expected_values) / np.maximum(np.abs(expected_values), expected_sds)) < 1e-8
    np.testing.assert_allclose(sds, expected_sds, rtol=1e-8)


def test_the_columns_estimates_equal_the_serial_ones():
    model = load_model("column")
    serial = Estimator(model, horizon=4)
    with Estimator(model, horizon=4, workers=3) as pooled:
        for now, values in simulate(model, 9):
            values.update(
                {"T_0": values["T_0"] + 0.4, "n_0": values["n_0"] + 0.006 * now / 60}
            )  # x_0 meets its bound
            assert_same(pooled.update(now, values), serial.update(now, values))
        assert pooled.backend == "pool"
        assert pooled.estimate.states["x_0"].value < 1e-8
        ranks = ranks_of(os.getpid())
    assert len(ranks) == 3
    eventually(lambda: have_ended(ranks))


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_a_rank_that_dies_or_hangs_loses_no_sample_and_the_pool_comes_back(rank, blow, caplog):
    model = load_model("cstr")
    serial = Estimator(model)
    with Estimator(model, workers=2) as pooled:
        ranks = ranks_of(os.getpid())
        for k, sample in enumerate(simulate(model, 30, F=100)):
            if k == 10:
                ranks[rank].send_signal(blow)
            if k == 20:
                assert "The pool failed" in caplog.text
                eventually(lambda: pooled.backend == "pool")
            assert_same(pooled.update(*sample), serial.update(*sample))
        assert pooled.backend == "pool"
        eventually(lambda: have_ended(ranks))


@pytest.mark.parametrize("holds_first", [False, True])
def test_a_factor_lost_with_the_pool_is_made_again_in_process(holds_first):
    chain = QuadraticChain(3, 0, 2, seed=0)
    problem, watched = chain.problem(5, seed=0), (np.array([2, 4, 3]), np.eye(3))
    with Pool(2) as pool:
        pool.wait()
        answers = []
        for solver in (Solver(chain.stage, 600), PoolSolver(chain.stage, 600, pool)):
            solver.solve(problem, chain.start(5))
            held = solver.hold(1, np.eye(3)) if holds_first else None
            if isinstance(solver, PoolSolver):
                ranks_of(os.getpid())[0].kill()
            answers.append([held if holds_first else solver.hold(1, np.eye(3)), solver.covariances(*watched)])
        assert pool.failures == 1
    for found, expected in zip(*answers, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("stopped", [None, 0])
def test_no_rank_outlives_an_owner_that_is_killed(stopped):
    program = "import time, kkt; print(kkt.Pool(2).wait(), flush=True); time.sleep(300)"
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True) as owner:
        assert owner.stdout.readline() == "True\n"
        family = psutil.Process(owner.pid).children(recursive=True)
        if stopped is not None:
            ranks_of(owner.pid)[stopped].suspend()
        owner.kill()
    eventually(lambda: have_ended(family))


def test_one_pool_serves_many_estimators_keeps_small_ones_in_process_and_frees_closed_ones():
    chain = QuadraticChain(2, 0, 0, seed=0)
    with Pool(2) as pool:
        pool.wait()

        def chains_held():
            with pool.connect() as link:
                derivatives = Derivatives.of(chain.stage)
                wire.send(link, ["open", chain.stage.layout, derivatives.pattern, derivatives.programs()])
                return wire.receive(link)[1][1] - 1

        for name, horizon in ("cstr", 100), ("column", 50):
            with Estimator(load_model(name), workers=pool, horizon=horizon) as small:
                assert small.backend == "serial"
        columns = [
            Estimator(load_model("column"), workers=pool, method="full", horizon=100) for _ in range(2)
        ]
        for at in (0, 60):  # A window of one stage has nothing to share out.
            assert [column.update(at, {}).time for column in columns] == [at, at]
        assert (columns[0].backend, chains_held()) == ("pool", 2)
        for column in columns:
            column.close()
        eventually(lambda: chains_held() == 0)


def test_a_link_needs_the_secret_and_strangers_do_not_disturb_the_pool(caplog):
    with Pool(1) as pool:
        pool.wait()
        with Pool(address=pool._job.address, secret="a wrong guess") as guesser:
            assert not guesser.wait()
        assert "different secrets" in caplog.text
        with socket.socket(socket.AF_UNIX) as silent, socket.socket(socket.AF_UNIX) as babbling:
            for stranger in (silent, babbling):
                stranger.connect(pool._job.address)
            babbling.sendall(b"GET / HTTP/1.1\r\n" * 9)
            pool.connect().close()
        assert pool.failures == 0


def test_without_mpiexec_the_estimator_says_so_and_works_in_process(monkeypatch, caplog):
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    with Estimator(load_model("cstr"), workers=2, method="full") as estimator:
        assert (estimator.update(0, {"T_R": 384}).status, estimator.backend) == ("ok", "serial")
    assert "mpiexec was not found" in caplog.text
    with pytest.raises(SettingsError, match="workers is -1"):
        Estimator(load_model("cstr"), workers=-1)


@pytest.mark.parametrize(("failures", "is_up"), [(2, True), (100, False)])
def test_a_job_that_dies_in_starting_is_launched_again_at_once(
    failures, is_up, monkeypatch, tmp_path, caplog
):
    launcher = tmp_path / "mpiexec"
    launcher.write_text(
        f'#!/bin/sh\necho >> "$0.log"\n[ "$(wc -l < "$0.log")" -le {failures} ] && exit 142\n'
        f'exec "{job._launcher()}" "$@"\n'
    )
    launcher.chmod(0o755)
    monkeypatch.setattr(job, "_launcher", lambda: str(launcher))
    with Pool(2) as pool:
        assert pool.wait() == is_up
    assert ("mpiexec ended with status 142)" in caplog.text) != is_up


def test_a_long_window_on_the_pool_equals_the_serial_one():
    model = load_model("cstr")
    serial = Estimator(model, horizon=25, elements=2)
    with Estimator(model, horizon=25, elements=2, workers=2) as pooled:
        for sample in simulate(model, 35, F=100):
            assert_same(pooled.update(*sample), serial.update(*sample))
        assert pooled.backend == "pool"


def test_a_pool_of_this_machine_opens_no_port_and_ignores_a_slurm_job_around_it(monkeypatch, tmp_path):
    srun = tmp_path / "srun"
    srun.write_text("#!/bin/sh\nexit 1\n")
    srun.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    slurm = {"JOBID": "7", "JOB_ID": "7", "NODELIST": "localhost", "NNODES": "1", "TASKS_PER_NODE": "2"}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with Pool(2) as pool:
        assert pool.wait()
        launcher = psutil.Process(pool._job.process.pid)
        members = [launcher, *launcher.children(recursive=True)]
        assert [link for member in members for link in member.net_connections("inet")] == []


def shake_hands(caller, acceptor):
    """What the acceptor then receives."""
    with ThreadPoolExecutor(1) as thread:
        accepted = thread.submit(wire.authenticate, acceptor, "secret", accepting=True)
        wire.authenticate(caller, "secret", accepting=False)
        accepted.result()
    wire.send(caller, ["hello"])
    return wire.receive(acceptor)


def test_a_link_takes_the_largest_buffer_that_a_system_like_macos_allows():
    class Strict(socket.socket):
        def setsockopt(self, level, option, value):
            if value > 2**21:
                raise OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS))
            self.granted = value

    caller, acceptor = (Strict(fileno=end.detach()) for end in socket.socketpair())
    with caller, acceptor:
        assert shake_hands(caller, acceptor) == ["hello"]
    assert caller.granted == 2**20


def test_a_system_with_no_unix_sockets_can_use_a_remote_pool_and_is_told_so(monkeypatch, caplog):
    monkeypatch.delattr(socket, "AF_UNIX")
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as caller,
        listener.accept()[0] as acceptor,
    ):
        assert shake_hands(caller, acceptor) == ["hello"]
    with pytest.raises(ValueError, match="Write HOST:PORT"):
        Pool(address="pool/socket")
    with Pool(2) as pool:
        assert not pool.wait()
    assert "use --pool" in caplog.text
