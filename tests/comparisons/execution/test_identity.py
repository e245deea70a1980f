"""A folder takes only the run that began it, and stored work survives damage and odd names."""

import json
import sys
import types

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from lab_systems import Turned, drifting_level
from numpyro import handlers
from numpyro.contrib.control_flow import scan

from carrierzoo.comparisons import Sweep, sweep
from carrierzoo.comparisons.execution import chunks, draw_batch, fingerprint, model_identity
from carrierzoo.comparisons.execution.store import load_chunk, save_chunk, versions
from carrierzoo.comparisons.sweeps.result import tabulate
from carrierzoo.comparisons.sweeps.schedule import Schedule
from carrierzoo.inference import FilterWarning
from carrierzoo.inference.receivers.user import load

KEY = jax.random.key(0)
CONFIG = types.SimpleNamespace(step_sd=0.5)


def configured(received=None, noise_sd=0.7):
    drifting_level(received, noise_sd, CONFIG.step_sd, length=3)


def turned_sweep(out):
    return sweep(Turned(), KEY, values=[4], methods="perfect", max_bursts=50, out=out)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_simulation_follows_an_edit(monkeypatch):
    keys = jax.random.split(KEY, 3)
    before = draw_batch(configured, keys, {})["state"]
    monkeypatch.setattr(CONFIG, "step_sd", 1.5)
    np.testing.assert_allclose(draw_batch(configured, keys, {})["state"], 3 * before)


def test_a_folder_refuses_an_edited_model_and_takes_a_rewritten_one(tmp_path, monkeypatch):
    def rewritten(received=None, noise_sd=0.7):
        drifting_level(received, noise_sd=noise_sd, step_sd=1 / 2, length=3)

    options = {"over": "noise_sd", "values": [1.0], "max_bursts": 2, "num_particles": 1}
    monkeypatch.setattr("carrierzoo.comparisons.sweeps.result.Sweep.save", lambda *_: None)
    first = sweep(configured, KEY, **options, out=tmp_path)
    monkeypatch.setattr(CONFIG, "step_sd", 1.5)
    with pytest.raises(ValueError, match="differs in its model"):
        sweep(configured, KEY, **options, out=tmp_path)
    rewritten.__name__, stored = "configured", contents(tmp_path)
    xr.testing.assert_identical(
        sweep(rewritten, KEY, **options, out=tmp_path).dataset, first.dataset
    )
    assert contents(tmp_path) == stored


def test_a_model_is_known_by_what_it_does_with_samples_too():
    def model(gain, received=None):
        drifting_level(None if received is None else gain * received)

    def fixed(value):
        def model(received=None):
            law = dist.Normal(numpyro.sample("cfo", dist.Normal()))
            scan(lambda _, y: (None, numpyro.sample("received", law, obs=y)), None, received, 3)

        return handlers.substitute(model, {"cfo": value})

    assert model_identity(model, {"gain": 1.0}) != model_identity(model, {"gain": 2.0})
    assert model_identity(fixed(0.1), {}) == model_identity(fixed(0.1), {})
    assert model_identity(fixed(0.1), {}) != model_identity(fixed(0.2), {})


@pytest.mark.parametrize(
    ("head", "expression", "neighbours"),
    [
        ("import lab_a", "lab_a.gain()", {"lab_a": "from lab_b import G\ndef gain(): return G"}),
        ("import lab_b", "vars(lab_b)['G']", {}),
        ("def gain():\n import lab_b\n return lab_b.G", "gain()", {}),
        ("class A:\n @property\n def gain(self): return NUMBER\nclass B(A): pass", "B().gain", {}),
        ("class A:\n def __call__(self): return NUMBER", "A()()", {}),
        ("class A:\n __slots__ = ['gain']\na = A()\na.gain = NUMBER", "a.gain", {}),
    ],
)
def test_code_that_cannot_be_traced_is_known_by_all_that_it_names(
    head, expression, neighbours, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", list(sys.path))
    files = {"lab_b": "G = NUMBER  # ρ", "lab_c": f"{head}\ndef f(received): return {expression}"}
    found = []
    for number in ("1", "2", "1"):
        for name, text in (files | neighbours).items():
            (tmp_path / f"{name}.py").write_text(text.replace("NUMBER", number), encoding="utf-8")
        found.append(fingerprint(load(f"{tmp_path / 'lab_c.py'}:f").model))
        for name in ("lab_a", "lab_b"):
            sys.modules.pop(name, None)
    assert found[0] == found[2] != found[1]


def test_a_folder_of_other_versions_is_refused_and_left_whole(tmp_path):
    result = turned_sweep(tmp_path)
    manifest = json.loads((tmp_path / "run.json").read_text())
    assert (manifest["jax"], manifest["numpyro"]) == (jax.__version__, numpyro.__version__)
    first_release = {name: manifest[name] for name in manifest.keys() - {"jax", "numpyro"}}
    for record, message in ((manifest | {"jax": "0.1"}, "jax 0.1"), (first_release, "earlier")):
        (tmp_path / "run.json").write_text(json.dumps(record))
        before = contents(tmp_path)
        with pytest.raises(ValueError, match=message):
            turned_sweep(tmp_path)
        assert contents(tmp_path) == before
        xr.testing.assert_identical(Sweep.load(tmp_path).dataset, result.dataset)


def test_a_chunk_from_a_worker_of_another_version_is_announced(monkeypatch):
    monkeypatch.setattr(chunks, "versions", lambda: versions() | {"numpyro": "0.1"})
    with pytest.warns(FilterWarning, match="computed with numpyro 0.1"):
        turned_sweep(None)


def test_a_damaged_chunk_is_never_an_error_and_never_other_numbers(tmp_path):
    path, arrays = tmp_path / "chunk.npz", {"scores": np.arange(20.0)}
    save_chunk(path, arrays)
    whole = path.read_bytes()
    for index in range(len(whole)):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 0xFF]) + whole[index + 1 :])
        if (found := load_chunk(path)) is not None:
            np.testing.assert_equal(found, arrays)


def test_a_scoped_name_is_saved_and_comes_back(tmp_path):
    run = {"over": "snr_db", "values": [3], "model": "scoped", "key": [0, 0]}
    result = tabulate(run, ["best"], [{"0/mean/mse_rx/gain": np.arange(6.0)}], [{}], xr.Dataset())
    result.save(tmp_path, plot=False)
    xr.testing.assert_identical(Sweep.load(tmp_path).dataset, result.dataset)


def test_the_order_in_which_chunks_come_back_changes_no_score():
    random = np.random.default_rng(0)
    errors = random.poisson([[3.0], [0.3], [0.01]], (3, 203))
    found = []
    for width in (1, 2, 7):
        bar = types.SimpleNamespace(n=0, update=lambda _: None)
        schedule, pending = Schedule(3, 25, 203, 10, width, bar), []
        while pending := pending + [label for label, _ in iter(schedule.take, None)]:
            point, start, stop = task = pending.pop(random.integers(len(pending)))
            counts = np.stack([errors[point, start:stop], np.ones(stop - start)], axis=1)
            schedule.finish(task, {"0/rate/ber": counts})
        found.append(schedule.scores())
    np.testing.assert_equal(found, [found[0]] * 3)
    np.testing.assert_array_equal(found[0][2]["0/rate/ber"][:, 0], errors[2])
    assert len(found[0][0]["0/rate/ber"]) == np.argmax(np.cumsum(errors[0] > 0) == 20) + 1
