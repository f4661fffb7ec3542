"""A running sweep, in a terminal or a browser. It reads the folder, and needs no torch or Ray."""
