"""What all models on a graph share: SSNAL, ADMM, AMA, warm starts and the certificate."""
