"""The containers .json, .npz and .mat, each as a tree of arrays and text."""
