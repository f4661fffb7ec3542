"""What the commands do for taxis alone: `calibrate`, `decide`'s format and report sections."""
