from dpcmpi.observations.options import Selection


class Cov3dOptions(Selection):
    pass
