"""Estimates of the Hessian, and the steps that they give. They know no method."""
