"""Formula and data frame in; one validated bundle of arrays out. Only here is formulaic used."""
