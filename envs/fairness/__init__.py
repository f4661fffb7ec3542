"""Who gets what: fairness measures, the welfare of types, and actions for named participants."""
