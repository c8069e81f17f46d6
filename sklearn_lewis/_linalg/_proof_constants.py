"""The constants that the dense and the sparse bounds on ``Y'u`` share with a proof."""

# A whitened Y has its singular values between these two. `find_fit_basis` checks that.
LEAST_SINGULAR, LARGEST_SINGULAR = 0.7, 1.3

# Covers the terms of second order, and the rounding in working out a bound itself.
SECOND_ORDER = 1.01
