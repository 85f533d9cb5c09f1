"""Products and solves with the rows' covariance, on strips and in eight lanes."""
