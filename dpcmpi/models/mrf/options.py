from dpcmpi.observations.options import Selection


class MrfOptions(Selection):
    pass
