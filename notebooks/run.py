"""Execute the notebooks. With --quick they run at reduced sizes, and are not rewritten."""

import argparse
import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

BAR = re.compile(r"\r|\d+%\|")  # What a progress bar leaves.


def execute(path: Path, keep: bool) -> None:
    started, notebook = time.monotonic(), nbformat.read(path, as_version=4)
    options = {"record_timing": False, "coalesce_streams": True, "timeout": 600}
    NotebookClient(notebook, kernel_name="python3", **options).execute(cwd=path.parent)
    if keep:
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            cell.outputs = [each for each in cell.outputs if not BAR.search(each.get("text", ""))]
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - started:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="default: all")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if options.quick:
        os.environ["JAXENOPT_QUICK"] = "1"
    paths = options.paths or sorted(Path(__file__).parent.glob("*.ipynb"))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda path: execute(path, keep=not options.quick), paths))


if __name__ == "__main__":
    main()
