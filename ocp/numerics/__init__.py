"""Curves, flows, Newton's method, factorisations, budgets and tolerances. No control theory."""
