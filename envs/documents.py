"""Reading the YAML and JSON files that users write."""

import gzip
import json
from pathlib import Path
from typing import Any

import yaml


def read_document(path: Path) -> Any:
    content = path.read_bytes()
    if path.suffix == ".gz":
        return json.loads(gzip.decompress(content))
    return yaml.safe_load(content)
