"""Constraints: each offers the interface of ``_interface.Constraint``."""
