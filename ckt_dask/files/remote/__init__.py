"""Files at URLs, through fsspec. Nothing here lets a credential into a message."""
