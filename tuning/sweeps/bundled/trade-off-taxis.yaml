description: >-
  A third of the cabs may not pick up in the busiest zones. What they gain, and the other drivers
  and the platform lose, as the objective moves from the mean to max-min.
scenario: nyc-15-restricted
methods: [cp-direct, planner]
seeds: 3
grid:
  equity: [0, 0.01, 0.03, 0.1, 1]

quick:
  methods: [planner]
  seeds: 1
  evaluation: {episodes: 40}
