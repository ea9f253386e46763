"""Counting what a GPU would do, on a machine without one."""
