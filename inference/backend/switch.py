"""The switch for the shortcuts that lean on XLA's habits."""

import os

SHORTCUTS = (
    "old-emitters",
    "optimisation-level",
    "flat-sums",
    "kernels",
    "batch-last",
    "in-place",
    "simplifying",
    "phasors",
    "single-noise",
    "once",
    "small-products",
    "running-total",
    "cache",
)


def uses(shortcut: str) -> bool:
    """Whether code that is compiled from now on takes this shortcut.

    CARRIERZOO_PLAIN_JAX turns all of them off if it is set to anything but 0, or only those that
    it lists, as in `kernels,phasors`.
    """
    setting = os.environ.get("CARRIERZOO_PLAIN_JAX", "")
    enumerated = set(setting.split(","))
    return setting in ("", "0") or enumerated <= set(SHORTCUTS) and shortcut not in enumerated
