"""What every layer uses: errors, quantities, symbols, the tape, and atomic files."""
