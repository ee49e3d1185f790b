"""What the nodes publish and store."""
