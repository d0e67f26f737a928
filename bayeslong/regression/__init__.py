"""What the models whose response comes from a family share."""
