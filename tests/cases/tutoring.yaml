problem: tabular
fleet: 8
states: [behind, coping, secure]
actions: [wait, tutor]
resources:
  lessons: {use: {tutor: 1}, budget_per_participant: 0.25}
rewards: {behind: 0.2, coping: 0.7, secure: 1}
transitions:
  behind:
    wait: {behind: 0.9, coping: 0.1}
    tutor: {behind: 0.3, coping: 0.7}
  coping:
    wait: {behind: 0.25, coping: 0.65, secure: 0.1}
    tutor: {coping: 0.4, secure: 0.6}
  secure: {coping: 0.15, secure: 0.85}

welfare: maxmin
types:
  - {name: day, share: 0.5}
  - name: evening
    share: 0.5
    transitions:
      behind:
        tutor: {behind: 0.6, coping: 0.4}
      secure: {coping: 0.3, secure: 0.7}
