"""Where a node gets one statistic per window from."""
