"""The run folder, netCDF output and scores."""
