"""How long a new process waits for its first answer: the command, the demo and `SMC.run`.

Each process starts with an empty cache unless its row says otherwise. The released code is taken
from git. The rows on `pwsat2` need the recordings in CARRIERZOO_SHARED.
"""

import ast
import compileall
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import ROOT

RELEASE = "a038e5e"
ROUNDS = int(os.environ.get("ROUNDS", 3))  # for the rows that take seconds; the demos run once


def clocks():
    own, children = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return np.array([time.perf_counter(), sum(own[:2]) + sum(children[:2])])


def first_filter_run(readme):
    """In a process of its own: the seconds of the first run of the model in `readme`."""
    import jax
    import numpyro
    from numpyro.contrib.control_flow import scan

    from carrierzoo import models
    from carrierzoo.inference import SMC

    jax.config.update("jax_enable_x64", True)
    example = ast.parse(re.search("```python(.*?)```", Path(readme).read_text(), re.DOTALL)[1])
    model = next(node for node in example.body if isinstance(node, ast.FunctionDef))
    exec(ast.unparse(model), names := {"jax": jax, "numpyro": numpyro, "scan": scan, "zoo": models})
    random = np.random.default_rng(0)
    phase = (
        np.pi / 4 + np.pi / 2 * random.integers(4, size=101) + random.normal(0, 0.04, 101).cumsum()
    )
    received = np.exp(1j * phase) + random.normal(0, 0.16, (101, 2)) @ [1, 1j]
    smc, key, times = SMC(names[model.name]), jax.random.key(0), [clocks()]
    for length in (100, 101):
        smc.run(key, received[:length])
        times.append(clocks())
    return np.diff(times, axis=0).tolist(), models.__file__


def compile_by_hand():
    """In a process of its own: the seconds to trace and compile the hand-written receiver."""
    from survivors import LENGTH, by_hand

    start = clocks()
    by_hand.lower(np.zeros(LENGTH, complex)).compile()
    return (clocks() - start).tolist()


def python(arguments, cache, release=None):
    """The wall and CPU seconds of a process, and what it printed."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    environment["XDG_CACHE_HOME"] = str(cache)
    if release:
        environment["PYTHONPATH"] = str(release.parent)
    start = clocks()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment,
        cwd=release or ROOT,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{arguments} failed:\n{done.stdout}{done.stderr}")
    return clocks() - start, done.stdout


def released(folder):
    """The released tree, in a folder from which it is imported as carrierzoo."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return None
    (tree := folder / "release/carrierzoo").mkdir(parents=True)
    subprocess.run(["tar", "x"], cwd=tree, input=archive.stdout, check=True)
    compileall.compile_dir(tree, quiet=2)
    return tree


def show(name, ours, other):
    """Of (rounds, 2) seconds, the medians, and the median ratios."""
    ours, other = np.atleast_2d(ours), np.atleast_2d(other)
    columns = (np.median(each, axis=0) for each in (ours, other, ours / other))
    print(f"{name:56}" + "".join(f"{wall:9.2f}{cpu:7.2f}" for wall, cpu in columns), flush=True)


def satellite_frame(folder):
    if not (shared := os.environ.get("CARRIERZOO_SHARED")):
        print("pwsat2 is skipped: set CARRIERZOO_SHARED to the folder that holds recordings/.")
        return
    frame = Path(shared).resolve() / "recordings/satellites/pwsat2"
    command = ["-m", "carrierzoo.cli", "estimate", "drifting-carrier", f"{frame}.sigmf-meta"]
    command += ["--set", "constellation=bpsk", "--out"]
    by_hand, cold, warm = [], [], []
    for index in range(ROUNDS):
        cache = folder / f"frame{index}"
        by_hand.append(json.loads(python([__file__, "compile_by_hand"], cache)[1]))
        for name, seconds in (("cold", cold), ("warm", warm)):
            seconds.append(python([*command, out := folder / f"{name}{index}.npz"], cache)[0])
            agreement = np.sign(np.load(out)["symbols"].real) @ np.loadtxt(f"{frame}.truth.txt")
            assert abs(agreement) == 1599, "the frame has errors"
    show("estimate on pwsat2 / compiling the receiver by hand", cold, by_hand)
    show("the same command again / the same", warm, by_hand)


def filters(folder, release):
    found = {None: [], release: []}
    for _ in range(ROUNDS):
        for tree, seconds in found.items():
            arguments = [__file__, "first_filter_run", release / "README.md"]
            own, source = json.loads(python(arguments, folder / "none", tree)[1])
            assert Path(source).is_relative_to(release) == (tree is not None)
            seconds.append(own)
    ours, theirs = (np.swapaxes(seconds, 0, 1) for seconds in found.values())
    show(f"first SMC.run / {RELEASE}'s", ours[0], theirs[0])
    show(f"then a burst of another length / {RELEASE}'s", ours[1], theirs[1])


def demos(folder, release):
    def demo(recipe, tree, name):
        words = re.search(r"\ndemo:.*\n\t\S+ (.*) --out", (recipe / "Makefile").read_text())[1]
        command = ["-m", "carrierzoo.cli", *words.split(), "--out", folder / f"{name}.html"]
        return python(command, folder / name, tree)[0]

    theirs = demo(release, release, "theirs")
    show(f"make demo / {RELEASE}'s", demo(ROOT, None, "ours"), theirs)
    # The two demos judge different models.
    show(
        f"the command of {RELEASE}'s demo, run today / the same",
        demo(release, None, "same"),
        theirs,
    )


def main(folder):
    print(f"\n{'First answers':56}{'ours, s':>16}{'other, s':>16}{'ratio':>16}")
    print(" " * 56 + f"{'wall':>9}{'CPU':>7}" * 3)
    satellite_frame(folder)
    if (release := released(folder)) is None:
        print(f"The rest is skipped: this copy has no commit {RELEASE} in git.")
        return
    filters(folder, release)
    demos(folder, release)


if __name__ == "__main__" and len(sys.argv) > 1:
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
