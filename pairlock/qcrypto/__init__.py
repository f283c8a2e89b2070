"""The programs that stand in for those of qcrypto."""
