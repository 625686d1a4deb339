"""The main findings of the four papers on independent rows, and a benchmark."""
