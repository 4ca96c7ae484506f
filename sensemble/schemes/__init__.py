"""The ways to turn power into reports: one file each, behind `base.Scheme`."""
