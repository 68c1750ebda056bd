"""Packaging. `protocols/` and `viewers/` reach the package through two symbolic links."""

import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
PACKAGE = "polargmm_scipion"
SOURCE = (ROOT / PACKAGE / "__init__.py").read_text(encoding="utf-8")
README = ROOT / "README.md"

setup(
    name="scipion-em-polargmm",
    version=re.findall(r'__version__ = "(.+)"', SOURCE)[0],
    description="Fast 2D classification of cryo-EM particles on a CPU, for Scipion and the shell",
    long_description=README.read_text(encoding="utf-8") if README.exists() else "",
    long_description_content_type="text/markdown",
    license="GPL-3.0-or-later",
    keywords="scipion scipion-3 cryo-em electron-microscopy 2d-classification",
    classifiers=[
        "Intended Audience :: Science/Research",
        "Operating System :: POSIX :: Linux",
        "Programming Language :: Python :: 3",
        "Topic :: Scientific/Engineering :: Image Processing",
        "Typing :: Typed",
    ],
    python_requires=">=3.8,<3.13",  # Scipion pins a NumPy that does not run on 3.13
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    package_data={
        PACKAGE: ["py.typed", "protocols.conf", "*.png", "templates/*.json.template"],
        f"{PACKAGE}.report": ["*.html", "*.css", "*.js"],
    },
    # Scipion pins the scientific stack, so nothing here names a version of it.
    install_requires=[
        "scipion-pyworkflow>=3.11.2",
        "scipion-em>=3.11",
        "numba>=0.58,<0.69",  # kernels/compiler.py uses its internals; CI tests both ends
        "numpy",
        "scipy",
        "mrcfile",
        "matplotlib",
        "Pillow",
        "scikit-learn",
        "threadpoolctl",
    ],
    extras_require={
        "mpi": ["mpi4py"],
        "cryosparc": ["lz4"],
        "test": [
            "pytest",
            "mpi4py",
            "wheel",
            "selenium",
            "cryosparc-tools<5",
            "lz4",
            "scipion-app",
            "scipion-em-facilities",
            "scipion-em-relion",
            "scipion-em-xmipp",
        ],
        "lint": ["ruff~=0.17.8", "mypy"],
    },
    entry_points={
        "pyworkflow.plugin": [f"{PACKAGE} = {PACKAGE}"],
        "console_scripts": [f"polargmm = {PACKAGE}.cli:main"],
    },
)
