"""The fixed effects themselves: which are identified, their values, and their variances."""
