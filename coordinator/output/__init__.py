"""What people see of a run: the terminal, files and pages."""
