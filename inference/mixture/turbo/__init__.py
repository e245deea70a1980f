"""A turbo receiver, for a step too large to solve whole.

A Kalman smoother over the continuous unknowns takes turns with a soft detector of the symbols, and
each allows for the other's doubt. `factored` splits the declaration into a transition and its
observations. `groups` and `clusters` find their structure, which `tracker` and `detector` exploit.
`receiver` runs the passes, from the start that `acquisition` finds.
"""

from .posterior import TurboPosterior
from .receiver import TurboReceiver, is_large
