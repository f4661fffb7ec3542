description: Learned pricing and dispatch against the fluid plan and random play, in Midtown.
scenario: nyc-midtown
methods: [cp-direct, cp-drl, fluid, random]
fleets: [20, 40]
seeds: 2
steps: 150000
evaluation: {episodes: 50}

quick:
  seeds: 1
  steps: 10000
  evaluation: {episodes: 10}
