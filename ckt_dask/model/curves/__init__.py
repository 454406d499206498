"""What a fitted model is: bases, curves, bands and `Fitted`."""
