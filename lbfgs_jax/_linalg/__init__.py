"""Small products, reductions and factorisations: all that knows the platform, below `_batch`."""
