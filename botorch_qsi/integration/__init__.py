"""Where the sums over x and s are taken."""
