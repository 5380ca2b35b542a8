"""Search for a target's best mixture, using one short fine-tune (an expert) per source."""
