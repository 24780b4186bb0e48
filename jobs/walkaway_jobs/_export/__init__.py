"""The export: pages become parts at the destination, and the parts become one file."""
