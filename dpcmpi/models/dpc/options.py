from dpcmpi.observations.options import Selection


class FitOptions(Selection):
    pass
