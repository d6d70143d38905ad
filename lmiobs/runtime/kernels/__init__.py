"""The per-sample loops. Importing one of these modules loads Numba, so estimators do it when they are built."""
