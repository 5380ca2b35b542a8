"""Three made-up domains, whose sizes and lengths of document are unlike their weights."""

import json
from pathlib import Path

WEIGHTS = {"web": 0.5, "code": 0.3, "maths": 0.2}
DOCUMENT_TOKENS = {"web": [100] * 9000, "code": [300] * 3000, "maths": [50] * 3000}
TOKEN = {"web": 5, "code": 6, "maths": 7}
"""A domain's documents repeat this one token, so every token that is drawn tells its domain."""


def write_examples(domain: str, folder: Path) -> Path:
    """The domain as a file for fine-tuning, each in another form. Returns its path."""

    def example(answer: str) -> object:
        turns = [{"from": "human", "value": "?"}, {"from": "gpt", "value": answer}]
        alpaca = {"instruction": "?", "input": "", "output": answer}
        return {"web": {"text": answer}, "code": {"conversations": turns}, "maths": alpaca}[domain]

    rows = (example(str(TOKEN[domain]) * length) for length in DOCUMENT_TOKENS[domain])
    path = folder / f"{domain}.jsonl"
    path.write_text("\n".join(map(json.dumps, rows)))
    return path
