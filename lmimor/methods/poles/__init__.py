"""Methods that keep some of the model's own poles."""
