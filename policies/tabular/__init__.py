"""The fluid bound and the untrained methods of tabular problems."""
