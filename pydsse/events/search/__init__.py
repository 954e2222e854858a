"""From residuals that stay off to the faults that explain them."""
