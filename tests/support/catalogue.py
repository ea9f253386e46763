"""Every method, by name. A line here enters it in the contract suite."""

METHODS = [
    "auto",
    "lbfgs",
    "bfgs",
    "ssbroyden",
    "corrected",
    "projective",
    "invariant",
    "lbfgsb",
    "lsr1",
    "sr1",
    "sqp",
    "conjugate_directions",
]
