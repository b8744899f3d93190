"""Record the best known cost of each test problem: `python -m experiments.record_optima`."""

import json
import sys
import tomllib
from pathlib import Path

from experiments.judge import best_known

PROBLEMS = Path(__file__).parents[1] / "tests" / "problems"


def main(stems: list[str]) -> None:
    """Solve the named problems, or all of them, and keep the other records."""
    record = PROBLEMS / "optima.json"
    optima = json.loads(record.read_text()) if stems and record.exists() else {}
    for stem in stems or sorted(path.stem for path in PROBLEMS.glob("*.toml")):
        plan = best_known(tomllib.loads((PROBLEMS / f"{stem}.toml").read_text(encoding="utf-8")))
        optima[stem] = float(f"{plan.cost:.8g}") if plan else None
        print(stem, optima[stem], f"({plan.steps} steps)" if plan else "", flush=True)
        record.write_text(json.dumps(optima, indent=2, sort_keys=True) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
