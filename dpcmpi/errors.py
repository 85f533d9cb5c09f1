"""The two ways in which a job ends early on purpose."""


class InputError(ValueError):
    """Bad input or options. The message names the file, the place, the cause and the remedy."""


class StoppedEarly(Exception):
    """Sampling stopped at a checkpoint, from which `resume` carries on."""
