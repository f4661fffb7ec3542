format: rl-platform/scenario
version: 1
description: A clinic shares its calls between patients who respond well and others who do not
provenance:
  source: A made-up example of a problem with types. Its numbers are not clinical data.
problem: tabular
fleet: 10
welfare: maxmin

states: [adherent, slipping, lapsed]
actions: [wait, call]
initial: {adherent: 0.5, slipping: 0.3, lapsed: 0.2}

resources:
  calls:
    use: {call: 1}
    budget_per_participant: 0.2

transitions:
  adherent: {adherent: 0.85, slipping: 0.15}
  slipping:
    wait: {adherent: 0.1, slipping: 0.5, lapsed: 0.4}
    call: {adherent: 0.8, slipping: 0.2}
  lapsed:
    wait: {slipping: 0.1, lapsed: 0.9}
    call: {adherent: 0.5, slipping: 0.2, lapsed: 0.3}

rewards: {adherent: 1, slipping: 0.6, lapsed: 0.1}

types:
  - name: responsive
    share: 0.6
  - name: hard-to-reach
    share: 0.4
    transitions:
      adherent: {adherent: 0.75, slipping: 0.25}
      slipping:
        call: {adherent: 0.45, slipping: 0.4, lapsed: 0.15}
      lapsed:
        call: {adherent: 0.2, slipping: 0.25, lapsed: 0.55}
