from dpcmpi.observations.options import Selection


class JointOptions(Selection):
    pass
