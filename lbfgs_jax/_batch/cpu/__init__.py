"""Batches on a CPU: threads over windows, and one kernel for a whole loop."""
