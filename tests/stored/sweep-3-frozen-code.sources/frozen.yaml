scenario: nyc-midtown
methods:
  - {method: "policies.taxi.fluid:FluidPolicy", label: fluid}
  - {method: "policies.taxi.planner:planner_policy", label: planner}
  - {method: "copied.py:FluidPolicy", label: copied}
  - {method: "steady.py:Steady", label: steady}
fleets: [12, 16]
settings: {horizon: 12}
evaluation: {episodes: 4}
