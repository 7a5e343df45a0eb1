"""How far the regret's gradients can be trusted, and what they find."""
