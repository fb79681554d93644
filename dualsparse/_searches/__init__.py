"""Searches over β, made of many solves."""
