"""`make bench`: each figure beside its floor."""
