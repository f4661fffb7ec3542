"""What the commands do for taxis alone: decisions for a named fleet, and report sections."""
