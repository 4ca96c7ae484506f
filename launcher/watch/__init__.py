"""Watching a running network: `sensemble status`, and the server behind `--serve`."""
