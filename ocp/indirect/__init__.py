"""Indirect multiple shooting, its checks, and the repair of a wrong structure."""
