"""Batches on a GPU or TPU: lanes, waits and device memory."""
