"""Every example in the docstrings, the manual and the notebooks runs."""

import doctest
import importlib
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import wavfile
from transmitter import noise, transmit

from carrierzoo.cli import main
from carrierzoo.recordings import write

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PUBLIC = "models inference inference.resampling inference.receivers comparisons recordings".split()
# Appended to an example, these override its own sizes.
SMALL = {
    "sweep": "--max-bursts 2 --batch-size 2 --processes 1",
    "calibrate": "--bursts 4 --processes 1",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with the files that the examples name."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    random = np.random.default_rng(0)
    sent = random.choice([-1, 1], 600)
    write(
        "frame.sigmf-meta", sent[:200] * np.exp(0.05j * np.arange(200)) + noise(random, 200, 0.05)
    )
    audio = np.pad(transmit(sent, 40), 12_000)
    audio = (audio * np.exp(2j * np.pi * 1500 / 48_000 * np.arange(len(audio)))).real
    wavfile.write("pass.wav", 48_000, (2e4 * random.normal(audio, 0.05)).astype("i2"))
    return tmp_path


@pytest.mark.docs
@pages_with("python")
def test_the_python_examples_of_a_page_run_in_order(page, folder):
    (folder / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    result = subprocess.run([sys.executable, "page.py"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def run_line(line):
    """Runs a line of shell. One that would install, or start this suite again, is only checked."""
    program, *words = shlex.split(line, comments=True)
    if program == "carrierzoo":
        result = CliRunner().invoke(main, words + SMALL.get(words[0], "").split())
        # Too few bursts cannot pass; and a traceback has the status 1 too.
        too_few = words[0] == "calibrate" and "inconclusive" in result.output.lower()
        assert result.exit_code == too_few, f"{line}\n{result.output}\n{result.exception!r}"
    elif program == "make":
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
    elif program == "pip":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        targets = [".", *(f".[{extra}]" for extra in project["optional-dependencies"])]
        assert words[0] == "install" and words[-1] in targets, "install from the clone"
    else:
        pytest.fail(f"This test cannot run {line!r}.")


@pytest.mark.docs
@pages_with("sh")
def test_the_shell_examples_of_a_page_run_in_order(page, folder):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if shlex.split(line, comments=True):
            run_line(line)


@pytest.mark.parametrize("package", PUBLIC)
def test_the_reference_has_every_public_name(package):
    pages = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    listed = set(re.findall(rf"^::: carrierzoo\.{package}\.(\w+)", pages, re.M))
    assert set(importlib.import_module(f"carrierzoo.{package}").__all__) - listed == set()


@pytest.mark.docs
@pytest.mark.parametrize("name", ["models", "inference", "comparisons", "recordings", "cli"])
def test_docstring_examples(name, folder):
    package = importlib.import_module(f"carrierzoo.{name}")
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    modules = [importlib.import_module(each.name) for each in found if "__main__" not in each.name]
    results = {each.__name__: doctest.testmod(each, verbose=False) for each in [package, *modules]}
    assert [name for name, result in results.items() if result.failed] == []
    assert any(result.attempted for result in results.values())


@pytest.mark.docs
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_draw(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=1200)
    assert "image/png" in nbformat.writes(notebook)
