"""The families by name. Nothing is imported, so that the command's help can list them."""

ELLIPTICAL = ("gaussian", "student")
FAMILIES = (*ELLIPTICAL, "clayton", "gumbel", "frank", "joe")
# For any number of variables, like the elliptical ones.
SKEWED = "skewed"
VINE = "vine"
CHOICES = ("auto", *FAMILIES, SKEWED, VINE)
# What "auto" may give: families whose weights follow the covariates.
MIXTURE = "mixture"
