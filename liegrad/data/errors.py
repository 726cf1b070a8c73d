"""What is raised or warned about when a file, or an option for reading it, is at fault."""


class DataError(ValueError):
    """A data file cannot be read or written as asked. The message names the place, the cause and the fix."""


class MissingFileError(DataError, FileNotFoundError):
    """A data file or folder does not exist."""


class DataWarning(UserWarning):
    """A file was read, but rows were lost or it had to be cut."""


class MissingColumnError(DataError):
    """An option names a column that the file lacks. Within a folder, a file beside it may have the column."""


class NoClockError(DataError):
    """A table has orientations but no times. It may be one of independent points."""


class NoPointsError(DataError):
    """A file is no table of angles, directions or rotations, or an option is one for recordings alone."""


class NoPosesError(DataError):
    """A file holds no poses at all. Within a folder it is skipped, where any other fault stops the read."""


class MissingLibraryError(NoPosesError):
    """A file's format needs a library that is not installed."""


class FilteredOutError(NoPosesError):
    """The option `where` leaves nothing of a file."""
