description: Two of five groups cannot be helped, which traps plain max-min
provenance:
  source: The synthetic domain of "Equitable Restless Multi-Armed Bandits", by Killian and others.
problem: tabular
fleet: 100
welfare: maxmin
states: [bad, good]
actions: [leave, help]
rewards: {bad: 0, good: 1}
resources:
  helpers: {use: {help: 1}, budget: 20}
types:
  - {name: a, share: 0.25, transitions: {leave: [[0.95, 0.05], [0.65, 0.35]], help: [0.01, 0.99]}}
  - {name: b, share: 0.25, transitions: {leave: [[0.95, 0.05], [0.9, 0.1]], help: [0.05, 0.95]}}
  - {name: c, share: 0.05, transitions: {leave: [0.95, 0.05], help: [0.1, 0.9]}}
  - {name: d, share: 0.25, transitions: [0.6, 0.4]}
  - {name: e, share: 0.2, transitions: [0.6, 0.4]}
