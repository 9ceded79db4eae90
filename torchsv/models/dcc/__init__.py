"""The posterior of a model with the part `DCC`, in coordinates in which its path is nearly Gaussian."""
