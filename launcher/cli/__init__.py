"""The `sensemble` command."""
