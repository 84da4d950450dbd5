"""What integrates a prepared run: the compiled engine, or SUNDIALS IDAS."""
