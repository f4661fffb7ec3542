"""What defines a run (`spec.py`), and how it is kept on disk (`folder.py`). No torch, no Ray."""
