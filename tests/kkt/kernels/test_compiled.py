import subprocess
import sys
from os import environ

import filelock

INNER = "from kkt.kernels import kernel\n@kernel\ndef inner():\n    return {}\n"
OUTER = "from kkt.kernels import kernel\nfrom inner import inner\n@kernel\ndef outer():\n    return inner()\n"
ENTRY = "from kkt.kernels import entry\n@entry\ndef one():\n    return 1\n"
LOAD = "from kkt.kernels import start_up as s; s._pending.clear(); import outer; s.load_kernels()"


def settings_for(folder, cache):
    return environ | {
        "PYTHONPATH": f"{folder}:.",
        "NUMBA_CACHE_DIR": str(cache),
        "PYTHONDONTWRITEBYTECODE": "1",
    }


def run(folder, cache, program="import outer; print(outer.outer())"):
    return subprocess.run(
        [sys.executable, "-c", program], env=settings_for(folder, cache), capture_output=True, text=True
    )


def test_the_cache_notices_a_change_in_an_imported_kernel(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    for value in (1, 2):
        (tmp_path / "inner.py").write_text(INNER.format(value))
        assert run(tmp_path, tmp_path / "cache").stdout == f"{value}\n"


def test_the_cache_notices_a_change_in_an_imported_constant(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER.replace("inner()", "inner"))
    for value in (1, 2):
        (tmp_path / "inner.py").write_text(f"inner = {value}\n")
        assert run(tmp_path, tmp_path / "cache").stdout == f"{value}\n"


def test_compiling_is_announced_once_and_only_the_first_time(tmp_path):
    (tmp_path / "outer.py").write_text(ENTRY)
    first, second = (run(tmp_path, tmp_path, LOAD).stderr for _ in range(2))
    assert first.count("Compiling") == first.count("Compiled all 1 parts") == 1
    assert second == ""


def test_a_process_waits_while_another_compiles(tmp_path):
    (tmp_path / "outer.py").write_text(ENTRY)
    with filelock.FileLock(tmp_path / "compiling.lock"):
        process = subprocess.Popen(
            [sys.executable, "-c", LOAD],
            env=settings_for(tmp_path, tmp_path),
            stderr=subprocess.PIPE,
            text=True,
        )
        assert "Compiling" in process.stderr.readline()
        assert "waits" in process.stderr.readline()
        assert process.poll() is None
    assert "Compiled all" in process.communicate()[1]


def test_a_cache_that_cannot_be_written_is_reported_and_not_needed(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(3))
    result = run(tmp_path, tmp_path / "inner.py" / "cache")
    assert result.stdout == "3\n"
    assert "NUMBA_CACHE_DIR" in result.stderr
