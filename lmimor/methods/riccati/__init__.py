"""Methods that balance solutions of Riccati equations."""
