"""The paper's consensus ADMM. Its three steps are in `rounds`."""
