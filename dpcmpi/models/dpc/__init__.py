"""The process-convolution model of Lemos and Sansó, and its extensions."""
