"""Running a whole network on this machine, in one process or in many."""
