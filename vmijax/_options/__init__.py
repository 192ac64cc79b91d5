"""What the user asks of a fit."""
