description: Six pumps share one mechanic
problem: tabular
fleet: 6
states: [good, worn, broken]
actions: [run, repair]
initial: good
transitions:
  run:
    good: {good: 0.9, worn: 0.1}
    worn: {worn: 0.7, broken: 0.3}
    broken: broken
  repair: good
rewards:
  run: {good: 1, worn: 0.8, broken: 0}
  repair: 0
resources:
  mechanics:
    use: {repair: 1}
    budget: 1
