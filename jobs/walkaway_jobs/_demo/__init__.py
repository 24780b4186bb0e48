"""`walkaway demo`: real jobs on a real worker, and a check of everything that it says of them."""
