"""Analysis of the fixed effects themselves."""
