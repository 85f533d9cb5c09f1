"""Sahu and Challenor's joint model of temperature and salinity."""
