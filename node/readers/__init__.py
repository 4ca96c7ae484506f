"""Readers that turn a file or a pipe into timed blocks of samples."""

from node.readers.opening import open_stream
from sensemble.formats import FORMATS

__all__ = ["FORMATS", "open_stream"]
