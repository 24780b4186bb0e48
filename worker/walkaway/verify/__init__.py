"""For the APIs that receive Walkaway's tokens."""
