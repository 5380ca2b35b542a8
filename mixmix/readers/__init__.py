"""Users' files: finding them, unpacking and decoding them, and reading records and tables."""
