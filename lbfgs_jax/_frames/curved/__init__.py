"""The frame of `sqp` under nonlinear constraints."""
