"""The output folder, as the fusion center writes it."""
