"""From trip records, or an hourly origin-destination table, to a taxi scenario.

`calibrate.py` has the steps: `geography` gives the zones, `trips` reads and cleans the records,
`demand` estimates the request rates, and `travel` the distances and durations.
"""
