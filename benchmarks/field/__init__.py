"""The field suite: engineering problems in real units, on which accuracy and honesty are scored."""
