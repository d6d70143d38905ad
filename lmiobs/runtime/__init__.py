"""Online estimators and their results. Needs no cvxpy."""
