"""Curves that share parameters, in time and memory that are linear in their number."""
