"""Coded links: bit priors for any receiver that reads a declaration, and the loop with a decoder."""

from .frames import Frame, simulate_coded
from .receiving import SINGLE_PASS, coded_genie, coded_receiver, informed_receiver
