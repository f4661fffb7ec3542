# Defined the folder sweep-1, which version 1 of the formats wrote. Never regenerate that folder.
steps: 256
settings: {horizon: 10, environments: 8, rollout_steps: 16, minibatch: 32, hidden: 6, learning_rate: 0.05}
evaluation: {episodes: 200}
blocks:
  taxis:
    scenario: nyc-midtown
    methods:
      - cp-direct
      - {method: cp-drl, settings: {gnn_width: 4, time_width: 3, features: 6}}
  machines:
    scenario: mrp-quadratic
    methods: [cp-direct, v-drl, cp-drl]
