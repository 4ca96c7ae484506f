"""The fusion center. Internal."""
