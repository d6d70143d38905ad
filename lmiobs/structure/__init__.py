"""What the equations of a plant determine: its explicit form, lags and fixed modes."""
