"""The system `ofdm`: its receivers, the paper's filter and the baselines."""
