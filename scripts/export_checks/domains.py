"""Three made-up domains, whose sizes and lengths of document are unlike their weights."""

WEIGHTS = {"web": 0.5, "code": 0.3, "maths": 0.2}
DOCUMENT_TOKENS = {"web": [100] * 9000, "code": [300] * 3000, "maths": [50] * 3000}
TOKEN = {"web": 5, "code": 6, "maths": 7}
"""A domain's documents repeat this one token, so every token that is drawn tells its domain."""
