"""The trial of fine-tuning for targets that are scored by right answers."""
