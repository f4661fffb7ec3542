"""Whatever picks actions: the sampler, networks, heuristics, exact solvers and bounds."""
