"""Links, consensus ADMM and penalised Newton."""
