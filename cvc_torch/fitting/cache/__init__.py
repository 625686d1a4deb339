"""Finished fits on disk, filed under a fingerprint of all that their scores depend on."""
