description: From cp-drl to cp-direct, one change at a time.
scenario: nyc-15
methods:
  - cp-drl
  - method: cp-direct
    label: shared-head
    settings: {likelihood: gaussian, credit: global, prior: false, builds_on: fluid}
  - method: cp-direct
    label: draw-likelihood
    settings: {credit: global, prior: false, builds_on: fluid}
  - {method: cp-direct, label: zone-credit, settings: {prior: false, builds_on: fluid}}
  - {method: cp-direct, label: fluid-prior, settings: {builds_on: fluid}}
  - {method: cp-direct, label: planner-prior}
fleets: [180]
seeds: 3
steps: 200000
settings: {commission_base: net}
evaluation: {episodes: 50}

quick:
  seeds: 1
  steps: 4000
