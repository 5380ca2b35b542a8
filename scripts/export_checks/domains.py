"""Three synthetic domains, whose sizes and document lengths are unrelated to their weights."""

import json
from pathlib import Path

WEIGHTS = {"web": 0.5, "code": 0.3, "maths": 0.2}
DOCUMENT_TOKENS = {"web": [100] * 9000, "code": [300] * 3000, "maths": [50] * 3000}
TOKEN = {"web": 5, "code": 6, "maths": 7}
"""Each domain's documents repeat one token, so a sampled token identifies its domain."""


def write_examples(domain: str, folder: Path) -> Path:
    """Write a domain as a fine-tuning file, and return its path. Each has a different format."""

    def example(answer: str) -> object:
        turns = [{"from": "human", "value": "?"}, {"from": "gpt", "value": answer}]
        alpaca = {"instruction": "?", "input": "", "output": answer}
        return {"web": {"text": answer}, "code": {"conversations": turns}, "maths": alpaca}[domain]

    rows = (example(str(TOKEN[domain]) * length) for length in DOCUMENT_TOKENS[domain])
    path = folder / f"{domain}.jsonl"
    path.write_text("\n".join(map(json.dumps, rows)))
    return path
