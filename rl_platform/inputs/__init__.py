"""From a caller's arguments to scenarios and policies."""
