"""How time grows with steps and particles, and memory with a million samples."""

import resource
import subprocess
import sys

from harness import race, timed
from wiener import burst, declared


def million_samples():
    declared(100, burst(1_000_000))(0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"\nA million samples, 100 particles: peak memory {peak:.2f} GiB")


if __name__ == "__main__" and "--memory" in sys.argv:
    million_samples()
elif __name__ == "__main__":
    for steps, count in ((1000, 100), (1000, 1000)):
        sizes = (steps, count), (10 * steps, count), (steps, 10 * count)
        race(
            "Growth (steps × particles)",
            {f"{t} × {n}": timed(declared(n, burst(t))) for t, n in sizes},
            rounds=7,
        )
    subprocess.run([sys.executable, __file__, "--memory"], check=True)
