"""The reference that a filter is judged by.

A search finds the posterior's modes, NUTS runs in each, and the chains are checked and weighed.
Of a long burst only the head is searched, and its modes are then followed to the end.
It shares the program's density with the filters, and nothing else.
"""

from .nuts import NUTSReference, longer
from .target import Target
