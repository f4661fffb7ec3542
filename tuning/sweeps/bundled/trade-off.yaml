description: >-
  What the worst-off type gains and the rest lose, as the objective moves from the mean to max-min.
# Any scenario with types can take its place: --set scenario=FILE.
scenario: clinic-two-groups
methods: [cp-direct, fluid]
seeds: 3
settings: {welfare: maxmin}
grid:
  equity: [0, 0.1, 0.2, 0.3, 0.35, 0.5, 1]

quick:
  methods: [fluid]
  seeds: 1
