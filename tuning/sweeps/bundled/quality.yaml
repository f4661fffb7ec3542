description: How near cp-direct comes to the bound with its default settings, beside the untrained methods.
seeds: 3
blocks:
  taxis:
    scenario: nyc-15
    methods: [cp-direct, planner, fluid]
    fleets: &sizes [60, 180, 300]
    settings: &net {commission_base: net}
  no-prior:
    scenario: nyc-15
    methods:
      - {method: cp-direct, label: no-prior, settings: {prior: false}}
    fleets: [180]
    settings: *net
  any-fleet:
    scenario: nyc-15
    methods:
      - {method: cp-direct, label: one-policy, settings: {train_fleets: 60-300}}
    fleets: [180]
    settings: *net
    evaluation: {fleets: *sizes}
  midtown:
    scenario: nyc-midtown
    methods: [cp-direct, planner, fluid]
    fleets: [30]
    settings: *net
    evaluation: {episodes: 2000}
  manhattan:
    scenario: nyc-manhattan
    methods: [cp-direct, planner, fluid]
    fleets: [2000]
    seeds: 1
    settings: *net
    evaluation: {episodes: 20}
  exponential:
    scenario: mrp-exponential
    <<: &few-machines
      methods: [cp-direct]
      fleets: [2, 3, 4, 5, 10]
      evaluation: {episodes: 100}
  quadratic:
    scenario: mrp-quadratic
    <<: *few-machines
  exponential-100:
    scenario: mrp-exponential
    <<: &many-machines
      methods: [cp-direct]
      fleets: [100]
      settings: {budget: 10}
      evaluation: {episodes: 100}
  quadratic-100:
    scenario: mrp-quadratic
    <<: *many-machines
  clinic:
    scenario: clinic-outreach
    methods: [cp-direct]
    evaluation: {episodes: 100}

quick:
  seeds: 1
  steps: 4000
