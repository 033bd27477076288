"""What the paper's iterative methods share: the local step, the set-up pass and the audit."""
