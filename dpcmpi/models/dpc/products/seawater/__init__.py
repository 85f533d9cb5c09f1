"""What temperature and salinity give together, by TEOS-10."""
