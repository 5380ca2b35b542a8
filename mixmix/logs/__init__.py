"""`mixmix fit` and `mixmix plan`: mixing laws for runs that were trained elsewhere."""
