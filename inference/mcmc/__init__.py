"""The reference that a filter is judged by.

A search finds the posterior's modes, NUTS runs in each, and the chains are checked and weighed.
It shares the program's density with the filters, and nothing else.
"""

from .nuts import NUTSReference, longer
from .target import Target
