"""The steps of a fit: the basis, the pilot and its prior, the efficiency, the final solve."""
