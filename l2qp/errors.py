"""The exceptions of l2qp."""


class Error(Exception):
    """The root of every exception that l2qp raises."""


class ProblemError(Error, ValueError):
    """The problem's data, or a start for it, is not valid."""


class FormatError(ProblemError):
    """A problem file cannot be read or written."""


class OptionError(Error, ValueError):
    """An option is unknown or has a value that it cannot take."""


class SolveError(Error, RuntimeError):
    """A solution was needed, and there is none."""


class ModelError(Error, ValueError):
    """A model file cannot be read or written."""
