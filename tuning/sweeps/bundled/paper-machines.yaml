description: >-
  The paper's machine replacement tables: CP-DRL, trained on one fleet size or on all four, against
  the optimum, the Whittle index and the simple rules.
seeds: 5
steps: 600000
settings: {preset: paper}
evaluation: {episodes: 1000}
blocks:
  exponential:
    scenario: mrp-exponential
    methods: &single-task [cp-drl, v-drl]
    fleets: &sizes [2, 3, 4, 5]
  exponential-mt:
    scenario: mrp-exponential
    methods: &multi-task
      - {method: cp-drl, label: cp-drl-mt, settings: {train_fleets: 2-5}}
    evaluation: {fleets: *sizes}
  exponential-untrained:
    scenario: mrp-exponential
    methods: &untrained [opt, whittle, oft, myp, eqr, random]
    evaluation: {fleets: *sizes}
  quadratic:
    scenario: mrp-quadratic
    methods: *single-task
    fleets: *sizes
  quadratic-mt:
    scenario: mrp-quadratic
    methods: *multi-task
    evaluation: {fleets: *sizes}
  quadratic-untrained:
    scenario: mrp-quadratic
    methods: *untrained
    evaluation: {fleets: *sizes}

quick:
  seeds: 3
  steps: 120000
  settings: {preset: default}
