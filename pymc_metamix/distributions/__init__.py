"""`EmulatedNormal`: the likelihood of observations under the three meta-models."""
