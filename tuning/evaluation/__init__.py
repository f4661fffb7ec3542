"""Evaluation on held-out episodes, with labelled participants."""

from tuning.evaluation.protocol import check_evaluation, evaluate_policy

__all__ = ["check_evaluation", "evaluate_policy"]
