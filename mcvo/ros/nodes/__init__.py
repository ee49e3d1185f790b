"""The four nodes, each a wrapper round one stage, and their base class."""
