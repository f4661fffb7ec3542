description: >-
  The paper's price figures for 15 zones, and its times per decision with one price for each origin
  or one for the whole city.
scenario: nyc-15
fleets: [60, 120, 180, 240, 300]
seeds: 10
# The instance of paper-taxis.
settings: {commission_base: net, demand_scale: 0.9, distance_scale: 1.4}
evaluation: {episodes: 50}
blocks:
  dynamic:
    methods: [cp-drl, cp-alp, mlp, lif, random]
    steps: 8000000
    settings: {preset: paper}
    grid:
      pricing: [origin, uniform]
  reference:
    methods: [static]

quick:
  fleets: [60, 300]
  seeds: 3
  blocks:
    dynamic:
      methods: [cp-drl, cp-alp, random]
      steps: 30000
      settings: {preset: default, pricing: uniform}
