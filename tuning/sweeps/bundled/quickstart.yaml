description: >-
  Pricing and dispatch in 15 Manhattan zones, on real demand. cp-direct starts from the planner and
  trains for seconds. It meets the fluid plan, the best constant price and random play.
scenario: nyc-15
methods: [cp-direct, fluid, static, random]
fleets: [60, 180]
seeds: 3
steps: 25000
evaluation: {episodes: 80}

quick:
  fleets: [180]
  seeds: 1
  steps: 4096
  evaluation: {episodes: 10}
