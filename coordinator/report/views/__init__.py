"""From results and progress to the charts and tables of a `Page`."""
