"""What runs the formulas on a device, and the choice among them."""
