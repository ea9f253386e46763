"""Every method, by name. A line here enters it in the contract suite."""

METHODS = [
    "auto",
    "lbfgs",
    "bfgs",
    "cubic_bfgs",
    "hybrid_bfgs",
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
FOR_SQUARES = ["levenberg_marquardt", "matrix_free_levenberg_marquardt"]
