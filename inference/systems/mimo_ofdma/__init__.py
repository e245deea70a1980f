"""The system `mimo-ofdma`: its receivers, the paper's filter and the baselines."""
