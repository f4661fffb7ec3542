"""`cp-direct` for taxis: its features, network, logits and credit."""
