"""The package's metadata, for pip and for colcon alike."""

from setuptools import find_packages, setup

setup(
    name="mcvo",
    version="0.1.0",
    description="Real-time visual odometry for multi-camera rigs",
    license="Apache-2.0",
    packages=find_packages(include=["mcvo", "mcvo.*"]),
    package_data={"": ["py.typed", "*.html", "*.css"]},
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/mcvo"]),
        ("share/mcvo", ["package.xml"]),
    ],
    install_requires=[
        "gtsam>=4.3.0",
        "matplotlib>=3.6",
        "numba>=0.60",
        "numpy>=1.26",
        "opencv-python-headless>=4.10",
        "pillow>=10",
        "poselib>=2.0.4",
        "pydantic>=2.6",
        "pymap3d>=3.1",
        "pyyaml>=6",
        "rich>=13",
        "rosbags>=0.11",
        "scipy>=1.11",
        "threadpoolctl>=3.1",
        "typer>=0.12",
    ],
    extras_require={
        "test": ["evo", "hypothesis", "pytest"],
        "lint": ["import-linter", "mypy", "ruff", "types-PyYAML"],
    },
    entry_points={"console_scripts": ["mcvo = mcvo.cli.main:main"]},
)
