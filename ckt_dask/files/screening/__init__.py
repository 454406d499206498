"""What a table's values show only as a whole: codes, non-answers, and labels spelled two ways."""
