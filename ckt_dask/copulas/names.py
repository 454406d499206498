"""The families by name. Nothing is imported, so that the command's help can list them."""

ELLIPTICAL = ("gaussian", "student")
FAMILIES = (*ELLIPTICAL, "clayton", "gumbel", "frank", "joe")
