description: >-
  The paper's Midtown study: four kinds of pricing under each welfare measure, the platform's part,
  and fair against biased disaggregation.
scenario: nyc-midtown
fleets: [10, 20, 30, 40, 50, 60]
seeds: 10
settings: {preset: paper, commission_base: net}
evaluation:
  episodes: 50
  disaggregations: [random, lowest-index, lowest-income]
blocks:
  sampler:
    methods: [cp-drl]
    steps: 4000000
    grid:
      pricing: [od, origin, uniform, static]
  assignment:
    methods: [cp-alp]
    steps: 4000000
    grid:
      pricing: [od, origin, uniform]
  # With a static price cp-alp has nothing to learn, so it gets one iteration.
  assignment-static:
    methods: [cp-alp]
    steps: 2048
    grid:
      pricing: [static]

quick:
  fleets: [30]
  seeds: 3
  settings: {preset: default}
  blocks:
    sampler: {steps: 150000}
    assignment: {steps: 150000}
