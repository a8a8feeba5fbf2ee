"""Dense linear algebra on tall matrices: moments, bases, Lewis weights and distortion."""
