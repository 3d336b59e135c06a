"""`LALM` and `LADMM`: problems that the user states from terms and operators."""
