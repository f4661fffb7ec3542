description: >-
  Pricing and dispatch in 15 Manhattan zones, on real demand. The paper's cp-drl and our cp-direct
  train for under a minute each, beside the planner and the best constant price.
scenario: nyc-15
methods:
  - {method: cp-drl, steps: 200000}
  - cp-direct
  - planner
  - static
fleets: [60, 180]
seeds: 1
steps: 100000
evaluation: {episodes: 100}

quick:
  fleets: [60]
  steps: 4096
  evaluation: {episodes: 10}
