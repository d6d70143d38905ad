"""From nonlinear equations to a linear plant with terms whose slopes are enclosed: split, enclose, sample."""
