"""The Lightning parts."""
