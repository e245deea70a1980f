"""`direct-conversion` needs no receiver of its own."""

from ....models import direct_conversion
from .piloted import PilotedSystem

SYSTEM = PilotedSystem("direct-conversion", direct_conversion)
