def pytest_addoption(parser):
    parser.addoption("--schedules", type=int, default=40, help="random fault schedules to run")
