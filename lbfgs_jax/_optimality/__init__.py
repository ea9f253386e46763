"""The second-order conditions at a point: its active set, its curvature, and what they prove."""
