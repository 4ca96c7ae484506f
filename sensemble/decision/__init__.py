"""From reports to a decision: the fused law, the threshold and the trim."""
