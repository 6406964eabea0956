"""Maps the top-level folders into the one package `markuplake`. Metadata is in pyproject.toml."""

from setuptools import find_packages, setup

FOLDERS = {
    "markuplake": "app",
    **{f"markuplake.{name}": name for name in ("jobs", "lake", "schemas", "simulate", "udfs")},
}

setup(
    package_dir=FOLDERS,
    packages=[
        *FOLDERS,
        *(f"{root}.{sub}" for root, folder in FOLDERS.items() for sub in find_packages(folder)),
    ],
    include_package_data=False,
    package_data={"markuplake": ["py.typed"], "markuplake.report": ["templates/*"]},
)
