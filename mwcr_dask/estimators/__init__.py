"""From a design to mergeable sums, and from the sums to estimates."""
