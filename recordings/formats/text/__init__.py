"""CSV and other text: from bytes to cells, to a table, to its signal and its sample rate."""

from .table import GZIP_MARK, read_text, write_text

__all__ = ["GZIP_MARK", "read_text", "write_text"]
