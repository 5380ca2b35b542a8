"""The runs that kill_and_resume.py kills. Each has `run` for one rank, and `outcome`."""
