"""`fit`: whole data sets of curves, on top of `least_squares_batch`."""
