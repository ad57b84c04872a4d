"""Where the first release kept these."""

from iplux.dispatch.drop_in import NoOptimumError, rundcopp

__all__ = ["NoOptimumError", "rundcopp"]
