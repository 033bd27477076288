from tests.street import feeder, write  # noqa: F401
