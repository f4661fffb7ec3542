description: >-
  What the platform gives up as drivers' welfare gains weight. The paper keeps that weight at 1.
scenario: nyc-midtown
methods: [cp-drl, fluid]
fleets: [30]
seeds: 10
steps: 4000000
# With commission on net profit, the platform and the drivers want the same policy at any weight.
settings: {preset: paper, commission_base: fare}
grid:
  fairness_weight: [0, 0.25, 1, 4, 16]
evaluation: {episodes: 200}

quick:
  methods: [fluid]
  seeds: 3
