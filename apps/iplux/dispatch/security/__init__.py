"""Preventive N-1 security in the DC model: no single outage may overload a branch."""
