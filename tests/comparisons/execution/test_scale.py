"""Work that is killed, resumed or spread over a cluster gives the counts of a plain run."""

import functools
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from lab_systems import drifting_level, write_user_model
from scipy import stats

from carrierzoo.cli import main
from carrierzoo.comparisons.checks.calibrating import calibrate
from carrierzoo.comparisons.execution import (
    cluster as _cluster,
    executor as _execution,
    helpers as _helpers,
)
from carrierzoo.comparisons.execution.parcels import CannotTravel, Parcel
from carrierzoo.comparisons.sweeps.result import Sweep
from carrierzoo.comparisons.sweeps.running import sweep
from carrierzoo.inference import SMC
from carrierzoo.inference.receivers.catalogue import find_system
from carrierzoo.models import LDPC

KEY = jax.random.key(0)
OPTIONS = {"values": [2, 6], "target_errors": 150, "max_bursts": 80, "num_particles": 1}
FLAGS = "--values 2,6 --target-errors 150 --max-bursts 80 --particles 1 --batch-size 2".split()
FLAGS += ["--processes", "1"]
LOOPBACK = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0".split()
WATCHED = """

def watched(received=None, noise_variance=0.3):
    import os, pathlib, threadpoolctl

    most = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    note = pathlib.Path(FOLDER, f"{os.getpid()}.threads")
    if not note.exists():
        note.write_text(str(most))
    link(received, noise_variance=noise_variance)
"""


@contextmanager
def process(*arguments, folder):
    child = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], cwd=folder)
    try:
        yield child
    finally:
        child.kill()
        child.wait()


def wait_for(condition, child):
    deadline = time.monotonic() + 300
    while not condition():
        assert child.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture
def cluster(tmp_path):
    """The address of a scheduler, its two workers of two threads each, and its own process."""
    distributed = pytest.importorskip("distributed")
    file = tmp_path / "scheduler.json"
    with ExitStack() as stack:
        arguments = ["--port", 0, "--scheduler-file", file, *LOOPBACK]
        scheduler = stack.enter_context(process("dask", "scheduler", *arguments, folder=tmp_path))
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("\n}"), scheduler)
        address = json.loads(file.read_text())["address"]
        arguments = [address, "--no-nanny", "--nthreads", 2, "--local-directory", tmp_path]
        workers = [
            stack.enter_context(process("dask", "worker", *arguments, *LOOPBACK, folder=tmp_path))
            for _ in range(2)
        ]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=300)
        yield address, workers, scheduler


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    file = write_user_model(tmp_path_factory.mktemp("model"))
    return sweep(f"{file}:link", KEY, **OPTIONS).dataset


@pytest.mark.slow
def test_a_users_symbols_are_scored_without_its_pilots(local):
    assert local["bursts"][0] < local["bursts"][1] == 80
    assert (local["ber_trials"] == 32 * local["bursts"]).all()
    exact = stats.norm.sf(10 ** (local["snr_db"].values / 20))
    assert (abs(local["ber"] - exact) < 4 * np.sqrt(exact / local["ber_trials"])).all()


@pytest.fixture
def after_a_helper(monkeypatch):
    """Helpers start at once, and this process holds its first chunk until one has had its turn."""
    lend, compute, lent = _helpers.SharedRun._lend, _helpers.compute, threading.Event()
    results = []

    def lend_and_tell(*arguments):
        try:
            results.append(lend(*arguments))
            return results[-1]
        finally:
            lent.set()

    monkeypatch.setattr(_execution, "_SECONDS_ALONE", 0)
    monkeypatch.setattr(_helpers.SharedRun, "_lend", lend_and_tell)
    monkeypatch.setattr(_helpers, "compute", lambda *call: lent.wait(300) and compute(*call))
    return results


@pytest.mark.slow
def test_more_processes_give_the_same_counts(local, tmp_path, after_a_helper):
    system = find_system(f"{write_user_model(tmp_path / 'model')}:link")
    shutil.rmtree(tmp_path / "model")
    found = sweep(system, KEY, **OPTIONS, batch_size=10, num_processes=2)
    xr.testing.assert_equal(found.dataset, local)
    assert after_a_helper[0]


@pytest.mark.slow
def test_a_helper_has_our_random_numbers_our_cached_functions_and_one_thread(
    after_a_helper, monkeypatch
):
    @functools.cache
    def count(seed):
        return 3 if seed <= 0 else count(seed - 1)

    def work(seed):
        draws = jax.random.normal(jax.random.key(seed), (count(seed),))
        return {"draws": draws, "threads": os.environ["OPENBLAS_NUM_THREADS"], "by": os.getpid()}

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with (
        jax.threefry_partitionable(False),
        closing(_execution.Executor(num_processes=2)) as executor,
    ):
        own, helped = executor.map(work, [0, 1])
        np.testing.assert_array_equal(helped["draws"], work(1)["draws"])
    assert own["by"] == os.getpid() != helped["by"] and helped["threads"] == "1"


def test_any_worker_computes_on_one_thread():
    threadpoolctl = pytest.importorskip("threadpoolctl")

    def threads(_):
        return {"threads": [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]}

    with threadpoolctl.threadpool_limits(2):
        function, *arguments = Parcel(threads).call(0)
        assert set(function(*arguments)["threads"]) == {1}
        assert 2 in threads(0)["threads"]


def test_work_that_cannot_be_sent_stays_here(monkeypatch):
    monkeypatch.setattr(_execution, "_SECONDS_ALONE", 0)
    lock, executor = threading.Lock(), _execution.Executor(num_processes=2)
    chunks = executor.map(lambda _: {"process": os.getpid() + lock.locked()}, [0, 1])
    assert [chunk["process"] for chunk in chunks] == [os.getpid()] * 2


@pytest.mark.parametrize("answer", [None, CannotTravel("no such module")])
def test_we_do_the_task_of_a_helper_that_is_still_starting_or_cannot_load_it(answer):
    lent, future = threading.Event(), Future()

    def submit(*_):
        if answer:
            future.set_exception(answer)
        lent.set()
        return future

    executor = _execution.Executor()
    executor._helpers, executor._seconds = [SimpleNamespace(submit=submit, warm=bool(answer))], 100
    with pytest.MonkeyPatch.context() as patch:
        compute = _helpers.compute
        patch.setattr(_helpers, "compute", lambda *call: lent.wait(300) and compute(*call))
        chunks = executor.map(lambda task: {"square": task**2}, [2, 3, 4])
    future.cancel()
    assert [chunk["square"] for chunk in chunks] == [4, 9, 16]


def test_a_process_that_dies_is_an_error_and_no_hang(after_a_helper):
    executor, parent = _execution.Executor(num_processes=2), os.getpid()
    with closing(executor), pytest.raises(ValueError, match="fewer --processes"):
        executor.map(
            lambda _: time.sleep(0.1) or {} if os.getpid() == parent else os._exit(1), [1] * 99
        )


@pytest.mark.slow
def test_the_command_in_a_plain_shell_limits_its_threads_and_takes_its_helper_along(
    tmp_path, monkeypatch
):
    psutil = pytest.importorskip("psutil")
    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)
    # Every process that runs the model notes how many threads its BLAS has.
    file = write_user_model(tmp_path / "model")
    file.write_text(file.read_text() + WATCHED.replace("FOLDER", repr(str(tmp_path))))
    arguments = ["sweep", f"{file}:watched", "--out", "out", "--processes", 2, "--particles", 1]
    arguments += ["--target-errors", 0, "--max-bursts", 10**6]
    with process("carrierzoo.cli", *arguments, folder=tmp_path) as child:
        wait_for(lambda: sum(bool(f.read_text()) for f in tmp_path.glob("*.threads")) == 2, child)
        children = psutil.Process(child.pid).children()
    assert [file.read_text() for file in tmp_path.glob("*.threads")] == ["1", "1"]
    deadline = time.monotonic() + 60
    for each in children:
        with suppress(psutil.NoSuchProcess):
            while each.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline
                time.sleep(0.05)


@pytest.mark.slow
def test_a_killed_sweep_resumes_and_an_edited_model_is_refused(local, tmp_path):
    file, out = write_user_model(tmp_path / "model"), tmp_path / "out"
    arguments = ["sweep", f"{file}:link", "--out", str(out), *FLAGS]

    def chunks():
        return {path: path.stat().st_mtime_ns for path in out.glob("chunks/[!.]*.npz")}

    with process("carrierzoo.cli", *arguments, folder=tmp_path) as child:
        wait_for(lambda: len(chunks()) >= 3, child)
    saved = chunks()
    assert not (out / "sweep.nc").exists()
    assert CliRunner().invoke(main, arguments).exit_code == 0
    assert saved.items() < chunks().items()
    assert len(chunks()) == np.ceil(local["bursts"] / 2).sum()
    xr.testing.assert_equal(Sweep.load(out).dataset, local)

    file.write_text(file.read_text().replace("(signal, noise", "(2 * signal, noise"))
    refusal = CliRunner().invoke(main, arguments)
    assert refusal.exit_code == 2 and "differs in its model" in refusal.output


@pytest.mark.slow
def test_a_cluster_gives_the_same_counts_though_a_worker_is_killed(
    local, cluster, tmp_path, monkeypatch
):
    address, workers, _ = cluster
    system = find_system(f"{write_user_model(tmp_path / 'model')}:link")
    shutil.rmtree(tmp_path / "model")
    options = OPTIONS | {"batch_size": 4, "scheduler": address}
    xr.testing.assert_equal(sweep(system, KEY, **options).dataset, local)

    save = _execution.save_chunk

    def kill_and_save(*arguments):
        # The first chunk has just come back, and the others of its round are under way.
        workers[0].kill()
        save(*arguments)

    monkeypatch.setattr(_execution, "save_chunk", kill_and_save)
    xr.testing.assert_equal(sweep(system, KEY, out=tmp_path / "out", **options).dataset, local)
    assert workers[0].wait(10) != 0 and workers[1].poll() is None


@pytest.mark.slow
def test_a_cluster_loses_the_same_frames(cluster):
    options = {"values": [-2], "code": LDPC.regular(60), "num_symbols": 60, "max_bursts": 12}
    options |= {"methods": ["best", "single-pass"], "batch_size": 3}
    here = sweep("blind-cfo", KEY, **options).dataset
    xr.testing.assert_allclose(
        sweep("blind-cfo", KEY, scheduler=cluster[0], **options).dataset, here
    )
    assert here["fer_errors"].min() > 0


@pytest.mark.slow
def test_a_cluster_gives_the_same_ranks(cluster):
    smc = SMC(drifting_level, 100, marginalize=False)
    here = calibrate(smc, KEY, num_bursts=60)
    there = calibrate(smc, KEY, num_bursts=60, scheduler=cluster[0])
    xr.testing.assert_identical(there.dataset, here.dataset)


@pytest.mark.slow
def test_a_lost_scheduler_is_an_error_and_the_run_resumes(local, cluster, tmp_path, monkeypatch):
    system = find_system(f"{write_user_model(tmp_path / 'model')}:link")
    options, save = OPTIONS | {"batch_size": 4, "out": tmp_path / "out"}, _execution.save_chunk
    monkeypatch.setattr(_execution, "save_chunk", lambda *call: cluster[2].kill() or save(*call))
    with pytest.raises(ValueError, match="scheduler was lost"):
        sweep(system, KEY, scheduler=cluster[0], **options)
    assert list((tmp_path / "out" / "chunks").iterdir())
    xr.testing.assert_equal(sweep(system, KEY, **options).dataset, local)


def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent, pytest.raises(ValueError, match="No Dask scheduler answers"):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        sweep("drifting-carrier", KEY, values=[0], scheduler=address, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
