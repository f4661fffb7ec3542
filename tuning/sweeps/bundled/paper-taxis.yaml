description: >-
  The paper's tables for 15 zones with a price for each pair: objective, operations and time per
  decision. static and fluid are references that need no training.
scenario: nyc-15
methods: [cp-drl, cp-alp, mlp, lif, random, static, fluid]
fleets: [60, 120, 180, 240, 300]
seeds: 10
steps: 8000000
settings: {preset: paper, commission_base: net}
evaluation: {episodes: 50}

quick:
  fleets: [60, 300]
  seeds: 3
  steps: 200000
  settings: {preset: default}
