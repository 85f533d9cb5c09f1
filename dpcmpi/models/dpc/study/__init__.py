"""What every sampler starts from: the rows as plain arrays, the terms, and the extent."""
