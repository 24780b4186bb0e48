"""Background jobs that keep acting as the user who started them."""
