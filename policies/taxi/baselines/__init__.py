"""The paper's baselines for taxis: `static`, `lif` and `cp-alp`."""
