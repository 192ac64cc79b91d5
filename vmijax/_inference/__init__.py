"""Likelihoods, priors, solvers and covariance."""
