"""What comes after a fit: individual estimates, predictions, residuals, simulations, bootstrap."""
