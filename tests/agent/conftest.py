from pathlib import Path

import pytest

from agent.schema.loader import compile_schema, load_schema, module_directories


@pytest.fixture(scope="session")
def schema():
    return load_schema()


@pytest.fixture(scope="session")
def example_directories():
    return [Path(__file__).with_name("yang"), *module_directories()[1:]]


@pytest.fixture(scope="session")
def example(example_directories):
    return compile_schema(example_directories, [Path(__file__).with_name("__pycache__")])
