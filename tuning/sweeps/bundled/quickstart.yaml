description: >-
  Pricing and dispatch in 15 Manhattan zones, on real demand. cp-direct learns for seconds, without
  its usual prior, against the planner, the fluid plan and the best constant price.
scenario: nyc-15
methods:
  - {method: cp-direct, label: cp-direct without prior, settings: {prior: false}}
  - planner
  - fluid
  - static
fleets: [60, 180]
seeds: 3
steps: 25000
evaluation: {episodes: 80}

quick:
  fleets: [180]
  seeds: 1
  steps: 4096
  evaluation: {episodes: 10}
