"""Nonlinear states: a row of linearized problems, which the methods for linear ones solve."""
