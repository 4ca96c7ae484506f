"""Readers that turn a file or a pipe into timed blocks of samples."""
