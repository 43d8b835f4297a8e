"""Working out, from its values, how the columns of a data frame made an array."""
