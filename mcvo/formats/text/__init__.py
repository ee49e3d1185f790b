"""Reading plain text, tables and YAML, as people and programs save them."""
