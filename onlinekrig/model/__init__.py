"""`Model` and its neighbours."""
