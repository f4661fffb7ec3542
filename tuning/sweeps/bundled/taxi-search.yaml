description: >-
  One search, of one size, for each of the paper's three learned methods on 15 zones.
scenario: nyc-15
methods: [cp-drl, cp-alp, mlp]
fleets: [60, 180, 300]
seeds: 3
steps: 2000000
settings: {commission_base: net, demand_scale: 0.9, distance_scale: 1.4}
evaluation: {episodes: 50}
search:
  samples: 16
  asha: {grace: 0.25, reduction: 2}
  space:
    learning_rate: {loguniform: [0.001, 0.006]}
    price_noise: {loguniform: [0.4, 1.4]}
    gae_lambda: {uniform: [0.6, 0.95]}

quick:
  fleets: [300]
  seeds: 1
  steps: 100000
  evaluation: {episodes: 20}
  search:
    samples: 4
    asha: {grace: 0.5, reduction: 2}
    space:
      learning_rate: {loguniform: [0.001, 0.006]}
      price_noise: {loguniform: [0.4, 1.4]}
      gae_lambda: {uniform: [0.6, 0.95]}
