"""Run the notebooks and the code of their solutions, and fail on any error or output on standard error."""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode

FOLDER = Path(__file__).resolve().parent
SECONDS_PER_CELL = 900
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def solutions(notebook: NotebookNode) -> list[NotebookNode]:
    """A code cell for each block of Python in a folded solution."""
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    folded = "\n".join(re.findall(r"<details>.*?</details>", prose, re.DOTALL))
    return [nbformat.v4.new_code_cell(code) for code in re.findall(r"```python\n(.*?)```", folded, re.DOTALL)]


def printed(cell: NotebookNode, stream: str) -> str:
    return "".join(output.text for output in cell.get("outputs", ()) if output.get("name") == stream)


def execute(notebook: NotebookNode) -> None:
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    with tempfile.TemporaryDirectory() as private:
        # Sockets in a private folder, where there are such, keep the kernel off the network.
        channel = {} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{private}/kernel"}
        # With no folder to search, "python3" is this interpreter, whatever kernels the user has installed.
        kernels = KernelSpecManager(kernel_dirs=[])
        manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=kernels, **channel)
        client = NotebookClient(
            notebook, km=manager, timeout=SECONDS_PER_CELL, record_timing=False, coalesce_streams=True
        )
        client.execute(cleanup_kc=True, env=environment)


def store(notebook: NotebookNode, path: Path) -> None:
    """Write the notebook with nothing that describes this machine or this run."""
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
    nbformat.write(notebook, path)


def run(path: Path, write: bool, answers: bool) -> list[str]:
    """Run one notebook, then its solutions in the same kernel. Returns what went wrong."""
    notebook = nbformat.read(path, as_version=4)
    length = len(notebook.cells)
    notebook.cells += solutions(notebook)
    try:
        execute(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return [str(error)]
    problems = [
        f"This cell wrote to standard error:\n{cell.source}\n---\n{noise}"
        for cell in notebook.cells
        if (noise := printed(cell, "stderr"))
    ]
    if answers:
        for number, cell in enumerate(notebook.cells[length:], start=1):
            print(f"Solution {number}:\n{printed(cell, 'stdout')}")
    if write and not problems:
        del notebook.cells[length:]
        store(notebook, path)
    return problems


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="files, or the starts of their names such as 03; default: all"
    )
    parser.add_argument("--write", action="store_true", help="store the outputs of each notebook that passes")
    parser.add_argument("--answers", action="store_true", help="show what the solutions print")
    options = parser.parse_args()

    available = sorted(FOLDER.glob("[0-9]*.ipynb"))
    chosen = []
    for name in options.names:
        if not (matches := [path for path in available if path.name.startswith(Path(name).name)]):
            parser.error(
                f"no notebook starts with {name!r}; there are {', '.join(p.stem for p in available)}"
            )
        chosen += matches

    failed = False
    for path in dict.fromkeys(chosen or available):
        start = time.perf_counter()
        problems = run(path, options.write, options.answers)
        print(
            f"{path.name}: {'FAILED' if problems else 'ok'} in {time.perf_counter() - start:.0f} s",
            flush=True,
        )
        for problem in problems:
            print(problem, file=sys.stderr)
        failed |= bool(problems)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
