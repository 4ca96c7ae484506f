"""Deployment: bundles for a LAN, a compose file for containers, and starting both."""
