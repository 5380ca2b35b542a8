"""Parse log files into runs, in the steps that `read_logs` applies."""
