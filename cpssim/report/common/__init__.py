"""What the reports share: the page, drawing and saving figures, intervals and rounding."""
