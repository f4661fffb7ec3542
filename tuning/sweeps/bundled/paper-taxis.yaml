description: >-
  The paper's tables for 15 zones with a price for each pair: objective, operations and time per
  decision. static and fluid are references that need no training.
scenario: nyc-15
methods: [cp-drl, cp-alp, mlp, lif, random, static, fluid]
fleets: [60, 120, 180, 240, 300]
seeds: 10
steps: 8000000
# At these scales lif admits as many orders as it does in the paper.
settings: {preset: paper, commission_base: net, demand_scale: 0.9, distance_scale: 1.4}
evaluation: {episodes: 50}

quick:
  fleets: [60, 300]
  seeds: 3
  steps: 200000
  settings: {preset: default}
