"""Receivers: the ways from samples to symbols.

A `System` is a model with its methods, each a function from `Bursts` to `Received`. The catalogue
finds the zoo's by name, and makes one for a user's own program. Only what any model gets is here;
what a model of the zoo adds is in `systems`.
"""

# A name that is imported as itself is for the rest of carrierzoo, and may change.
from ..decoding import Decoding, decode
from .catalogue import (
    NAMES as NAMES,
    Model as Model,
    find_receiver as find_receiver,
    find_system as find_system,
    units_of as units_of,
)
from .choice import (
    Best,
    Trial as Trial,
    shared_grid as shared_grid,
    shared_guided as shared_guided,
    shared_mixture as shared_mixture,
)
from .coded import (
    SINGLE_PASS as SINGLE_PASS,
    Frame as Frame,
    coded_genie as coded_genie,
    coded_receiver as coded_receiver,
    simulate_coded as simulate_coded,
)
from .corrected import correcting as correcting
from .declared import METHODS as METHODS, DeclaredSystem as DeclaredSystem
from .estimates import Estimate, plot as plot
from .link import link_of as link_of, shaping as shaping
from .outputs import decisions as decisions, main_source as main_source, outputs as outputs
from .running import (
    checked_samples as checked_samples,
    estimate,
    simulate,
    taken_code as taken_code,
)
from .system import (
    Arrays as Arrays,
    Batch as Batch,
    Burst as Burst,
    Bursts,
    Received,
    Receiver as Receiver,
    Settings as Settings,
    System,
    draw_sites as draw_sites,
    nearest_name as nearest_name,
    shared_filter as shared_filter,
    shared_reference as shared_reference,
    split_settings as split_settings,
)
from .user import UserSystem as UserSystem, defined_in as defined_in

__all__ = [
    "Best",
    "Bursts",
    "Decoding",
    "Estimate",
    "Received",
    "System",
    "decode",
    "estimate",
    "simulate",
]
