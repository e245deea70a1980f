"""The experiments of the published papers, one module for each."""
