"""How the nodes exchange messages."""
