"""A program as a state-space model on real vectors, which is all that the mixture sees of it.

Each site gets a role. A continuous one becomes a function of standard normal noise, and an observed
one becomes rows of a least-squares problem.
"""

from .coordinates import is_circle
from .declaration import Declaration, Prepared
from .roles import Roles
from .vectors import Linearised, Memory, Space, Stage, linearise_stage
