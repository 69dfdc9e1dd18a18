"""How work on a task can fail.

These are pickled by the worker, and the receiver imports their module to read them. So all of them
stand here, away from boto3.
"""


class TaskError(Exception):
    """This task failed, and others may not."""


class OutageError(TaskError):
    """No task of this stage can succeed just now."""


class GoneError(TaskError):
    """The bytes that were wanted are no longer there, and trying again will not help."""


class ConflictError(TaskError):
    """The object is no longer the one that we looked at."""


class UnsupportedError(TaskError):
    """The bucket's server lacks that part of S3."""
