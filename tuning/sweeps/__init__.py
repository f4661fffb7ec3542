"""Sweeps: many runs from one small file. Only `driver`, `trainable` and `asha` import Ray."""
