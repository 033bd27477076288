"""What one bus knows and does. Nothing here loads numpy, scipy or cvxpy."""
