"""Backtests: policies on recorded days, with labelled participants as in an evaluation."""
