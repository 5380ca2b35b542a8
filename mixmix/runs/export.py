"""The address at which release 0.1 offered `export`."""

from mixmix.export import FORMATS, export

__all__ = ["FORMATS", "export"]
