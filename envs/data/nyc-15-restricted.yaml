format: rl-platform/scenario
version: 1
base: nyc-15
description: nyc-15, where a third of the cabs may not pick up in the five busiest zones
fleet: 180
commission_base: net
# At the fleet's size, a dollar counts the same for a driver as for the platform.
fairness_weight: 180
welfare: maxmin
types:
  - {name: anywhere, share: 2/3}
  - name: restricted
    share: 1/3
    pickup_zones: [43, 48, 100, 141, 143, 162, 163, 164, 230, 238]
