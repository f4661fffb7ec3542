"""The paper's Algorithm 1: feasible count actions from priorities. Start at `count_sampler.py`."""
