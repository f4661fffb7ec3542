format: rl-platform/scenario
version: 1
description: A clinic shares nurse hours and cars among patients, through flu waves
provenance:
  source: A made-up example of a problem file. Its numbers are not clinical data.
problem: tabular
fleet: 10

states: [stable, slipping, lapsed, acute]
actions: [wait, call, visit]
major_states: [calm, flu]
major_actions: [routine, vaccinate]

initial: {stable: 0.4, slipping: 0.3, lapsed: 0.2, acute: 0.1}
major_initial: {calm: 0.75, flu: 0.25}

resources:
  nurse_hours:
    use: {call: 1, visit: 2}
    budget_per_participant: {calm: 0.5, flu: 0.3}
  cars:
    use: {visit: 1}
    budget_per_participant: {calm: 0.2, flu: 0.1}

transitions:
  stable:
    calm: {stable: 0.8, slipping: 0.2}
    flu: {stable: 0.6, slipping: 0.3, acute: 0.1}
  slipping:
    wait: {stable: 0.05, slipping: 0.45, lapsed: 0.5}
    call: {stable: 0.6, slipping: 0.3, lapsed: 0.1}
    visit: {stable: 0.8, slipping: 0.2}
  lapsed:
    visit: {stable: 0.5, slipping: 0.2, lapsed: 0.3}
    otherwise:
      calm: {lapsed: 0.85, acute: 0.15}
      flu: {lapsed: 0.6, acute: 0.4}
  acute:
    wait: {lapsed: 0.1, acute: 0.9}
    call: {lapsed: 0.2, acute: 0.8}
    visit: {slipping: 0.3, lapsed: 0.2, acute: 0.5}

rewards:
  stable: 1
  slipping: 0.7
  lapsed: 0.3
  acute: {wait: 0, call: 0.1, visit: 0.3}

major_transitions:
  calm:
    routine: {calm: 0.75, flu: 0.25}
    vaccinate: {calm: 0.85, flu: 0.15}
  flu:
    routine: {calm: 0.15, flu: 0.85}
    vaccinate: {calm: 0.5, flu: 0.5}

platform_rewards: {routine: 0, vaccinate: -0.1}
