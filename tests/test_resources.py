import sys

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import lmimor
from lmimor import resources
from lmimor.arrays import block_diagonal, dense
from lmimor.progress import report, stage
from lmimor.resources import available_memory, blas_threads, require_memory


def test_memory_setting(monkeypatch):
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "2")
    require_memory(2e9, "This", "")
    with pytest.raises(lmimor.ProblemTooLargeError, match=r"This needs about 3 GB.* 2 GB.* Shrink"):
        require_memory(3e9, "This", "Shrink it.")


@pytest.mark.parametrize("setting", ["lots", "0", "-1", "nan"])
def test_bad_memory_setting(monkeypatch, setting):
    monkeypatch.setenv("LMIMOR_MEMORY_GB", setting)
    with pytest.raises(lmimor.InputError, match="LMIMOR_MEMORY_GB"):
        available_memory()


@pytest.mark.parametrize("root", ["/", "/slurm"])
@pytest.mark.parametrize("version", [1, 2])
def test_limit_of_a_job_above_the_own_control_group(monkeypatch, tmp_path, version, root):
    monkeypatch.delenv("LMIMOR_MEMORY_GB", raising=False)
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    member, kind, limit, use, prefix, unlimited = {
        1: ("4:memory", "cgroup", "limit_in_bytes", "usage_in_bytes", "total_", str(2**63 - 4096)),
        2: ("0:", "cgroup2", "max", "current", "", "max"),
    }[version]
    (tmp_path / "cgroup").write_text(f"7:cpu:/other\n{member}:/slurm/job/step\n")
    mounts = f"40 36 0:36 {root} {tmp_path}/tree rw shared:9 - {kind} cgroup rw,memory\n"
    (tmp_path / "mountinfo").write_text("1 0 8:1 / / rw - ext4 /dev/sda rw\n" + mounts)
    job = tmp_path / "tree" / ("slurm/job" if root == "/" else "job")
    (job / "step").mkdir(parents=True)
    (job / "step" / f"memory.{limit}").write_text(unlimited)
    assert available_memory() > 1e8
    (job / f"memory.{limit}").write_text("900000000\n")
    (job / f"memory.{use}").write_text("850000000\n")
    (job / "memory.stat").write_text(f"anon 5\n{prefix}inactive_file 50000000\n")
    assert available_memory() == pytest.approx(0.8e8)
    (job / f"memory.{use}").write_text("990000000\n")
    assert available_memory() == 0


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_limit_on_the_address_space(monkeypatch):
    import resource

    monkeypatch.delenv("LMIMOR_MEMORY_GB", raising=False)
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, before[1]))
    try:
        room = available_memory()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert room == pytest.approx(0.8e8, rel=0.1)


def test_dense_copies_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.01")
    with pytest.raises(lmimor.ProblemTooLargeError, match="2000×2000"):
        dense(sp.eye_array(2000))
    with pytest.raises(lmimor.ProblemTooLargeError, match="2000×2000"):
        block_diagonal([np.eye(100)] * 20)


def threads():
    return {pool.num_threads for pool in resources._blas().lib_controllers}


def test_nested_thread_limits_are_restored_after_an_error():
    with threadpool_limits(2):
        users = threads()
        with pytest.raises(KeyError), blas_threads(10):
            with blas_threads(5000):
                assert threads() == users
            assert threads() == {1}
            raise KeyError
        assert threads() == users


def test_thread_limits_that_overlap_as_in_two_python_threads_are_restored():
    with threadpool_limits(2):
        users, blocks = threads(), [blas_threads(), blas_threads()]
        for block in blocks:
            block.__enter__()
        for block in blocks:
            block.__exit__(None, None, None)
        assert threads() == users


def test_progress_reaches_the_listener_only_within_its_block():
    lines = []
    with lmimor.on_progress(lines.append):
        with stage("outer"), stage("inner"):
            report("step")
        report("done")
    report("unheard")
    assert lines == ["outer", "outer: inner", "outer: inner: step", "done"]
