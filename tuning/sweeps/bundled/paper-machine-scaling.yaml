description: >-
  The paper's scaling figure: from 10 to 100 machines, with a tenth or a half of them replaceable in
  a step. cp-drl-sc is trained on 10 machines and run on more.
scenario: mrp-exponential
seeds: 5
steps: 600000
settings: {preset: paper, budget_share: 0.1}
evaluation: {episodes: 1000}
blocks:
  tenth:
    methods: [cp-drl]
    fleets: &sizes [10, 20, 30, 40, 50, 60, 70, 80, 90, 100]
  tenth-scaled:
    methods:
      - {method: cp-drl, label: cp-drl-sc}
      - whittle
    fleets: [10]
    evaluation: {fleets: *sizes}
  half:
    methods: [cp-drl, whittle]
    fleets: *sizes
    settings: {budget_share: 0.5}

quick:
  seeds: 3
  steps: 120000
  settings: {preset: default}
  evaluation: {episodes: 300}
  blocks:
    tenth: {fleets: [10, 50, 100]}
    tenth-scaled:
      evaluation: {fleets: [10, 20, 50, 100]}
    half: {fleets: [100]}
