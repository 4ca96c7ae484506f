"""Who spends what: a node's demand, and the optimum that the solvers must reach."""
