"""A file solved by CasADi and IPOPT. As a process, it is the peer of `epijax optimize`."""

import sys
import tomllib
from pathlib import Path

from ..judge import Ipopt

if __name__ == "__main__":
    plan = Ipopt(tomllib.loads(Path(sys.argv[1]).read_text())).solve(floor=False)
    print(plan.cost)
    sys.exit(not plan.success)
