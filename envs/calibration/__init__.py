"""From trip records, or an hourly origin-destination table, to a taxi scenario."""
