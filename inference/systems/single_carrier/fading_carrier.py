"""`fading-carrier` needs no receiver of its own."""

from ....models import fading_carrier
from .piloted import PilotedSystem

# Particles hold only the offset and the symbols, and each carries a Kalman filter.
SYSTEM = PilotedSystem("fading-carrier", fading_carrier, num_particles=300)
