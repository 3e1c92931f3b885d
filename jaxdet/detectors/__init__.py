"""The fusion centre's rules: a file per family, built from weights, estimates and a threshold."""
