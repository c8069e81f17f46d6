"""Print the oldest release series that pyproject.toml allows, as pip requirements."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["dask"] + extras["plot"]:
    print(requirement.replace(">=", "==") + ".*")
for requirement in extras["examples"] + extras["test"]:
    if requirement.startswith(("pandas", "polars", "xarray")):
        print(requirement.replace(">=", "==") + ".*")

# Their dependencies of the same age: newer ones refuse NumPy 1 or warn in Matplotlib.
print("pyarrow==17.*\npyparsing==3.1.*")
