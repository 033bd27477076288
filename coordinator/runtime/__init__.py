"""Starting the agents and listening to them."""
