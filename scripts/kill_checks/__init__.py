"""Jobs for kill_and_resume.py. In each, `run` trains one rank and `outcome` reads the result."""
