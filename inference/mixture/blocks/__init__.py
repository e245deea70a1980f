"""The receiver for steps with too many outcomes to try, or too many unknowns, such as an OFDM symbol.

It has one loop, in `rounds`: a Gaussian solve over the continuous unknowns, then the soft `detector`.
`stages` reads the declaration, `groups` and `clusters` find its structure, and `solvers` use that to
take the symbols out of a step. `passes` join the steps by the Kalman algebra of `chain`, from the
`starts`, and `receiver` puts the passes in order.
"""

from .posterior import BlockPosterior, detected
from .receiver import BlockReceiver, is_large
from .streaming import resumed_from, survivors_after
