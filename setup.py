"""Ships the top-level configs/ as liegrad/configs, which pyproject.toml cannot do beside package discovery."""

from setuptools import find_namespace_packages, find_packages, setup

groups = find_namespace_packages("configs")
setup(
    packages=[*find_packages(include=["liegrad*"]), "liegrad.configs", *(f"liegrad.configs.{name}" for name in groups)],
    package_dir={"liegrad.configs": "configs"},
)
