from dpcmpi.observations.options import Selection


class ObjmapOptions(Selection):
    pass
