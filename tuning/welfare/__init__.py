"""Training for a welfare of the types, by the search in `policies/welfare`."""
