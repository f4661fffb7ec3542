format: rl-platform/scenario
version: 1
description: Machine replacement with exponential operating costs and a constant replacement cost
provenance:
  source: >-
    The Exponential-RCCC instance of "Fair Policy Optimization in Major-Minor Weakly Coupled
    Markov Decision Processes" by Tu, Adulyasak and Delage. It uses no data.
problem: machine-replacement
operating_cost: exponential
replacement_cost: rccc
