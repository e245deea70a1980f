"""The receiver for steps with too many outcomes to try, or too many unknowns, such as an OFDM symbol.

`step` has its one loop. `passes` take `tracks` over a burst from the `starts`, and `receiver` puts them in
order. The `posterior` is made of their `reports`, widened along any `ridges`.
"""

from .posterior import BlockPosterior, detected
from .receiver import BlockReceiver, is_large
from .streaming import resumed_from, survivors_after
