//! Likelihood models.
