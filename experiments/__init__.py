"""The scripts behind the manual's figures. Each runs as `python -m experiments.NAME`."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path


class _ShortNames:
    """The last finder of `sys.meta_path`. It finds `experiments.NAME` in whichever folder it is."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, short = name.rpartition(".")
        if package != __name__:
            return None
        for place in (f"replications/{short}", f"benchmarks/{short}", short.replace("_", "/", 1)):
            if (file := Path(__file__).parent / f"{place}.py").is_file():
                return spec_from_file_location(name, file)
        return None


sys.meta_path.append(_ShortNames())
