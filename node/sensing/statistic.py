from sensemble.detectors.trend import without_trend as without_trend  # SHIM
