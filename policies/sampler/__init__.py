"""Algorithm 1: feasible count actions from priorities."""
