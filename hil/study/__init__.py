"""Monte Carlo studies of the estimators on synthetic channels. No bench is involved."""
