format: rl-platform/scenario
version: 1
description: Machine replacement with quadratic operating costs and a constant replacement cost
provenance:
  source: >-
    The Quadratic-RCCC instance of "Fair Policy Optimization in Major-Minor Weakly Coupled
    Markov Decision Processes" by Tu, Adulyasak and Delage. It uses no data.
problem: machine-replacement
operating_cost: quadratic
replacement_cost: rccc
