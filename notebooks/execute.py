"""Run the notebooks and the code of their solutions, and fail on an error, a warning or a wrong number in the prose."""

import argparse
import json
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from claims import claims, false_claims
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
_PLAIN = (
    "code: bool(value) if isinstance(value, bool | numpy.bool) else round(float(value), 8) for code, value"
)


def solutions(prose: str) -> list[NotebookNode]:
    """A code cell for each block of Python in a folded solution."""
    folded = "\n".join(re.findall(r"<details>.*?</details>", prose, re.DOTALL))
    return [nbformat.v4.new_code_cell(code) for code in re.findall(r"```python\n(.*?)```", folded, re.DOTALL)]


def evaluation(prose: str) -> NotebookNode:
    """A code cell that prints, as JSON, the value of each claim: a truth or a float."""
    pairs = ", ".join(f"{claim.code!r}: ({claim.code})" for claim in claims(prose))
    return nbformat.v4.new_code_cell(
        f"import json, numpy\nprint(json.dumps({{{_PLAIN} in {{{pairs}}}.items()}}))"
    )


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
    for number, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), start=1):
        cell.metadata.pop("execution", None)
        for counted in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            counted.execution_count = number
    nbformat.write(notebook, path)


def run(path: Path, write: bool, answers: bool) -> list[str]:
    """Run one notebook, with each solution and claim where it stands. Returns what went wrong."""
    notebook = nbformat.read(path, as_version=4)
    own, notebook.cells, solved, checked = notebook.cells, [], [], []
    for cell in own:
        notebook.cells.append(cell)
        if cell.cell_type == "markdown":
            solved += (added := solutions(cell.source))
            checked.append((cell, check := evaluation(cell.source)))
            notebook.cells += [*added, check]
    try:
        execute(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return [str(error)]
    problems = [
        f"This cell wrote to standard error:\n{cell.source}\n---\n{noise}"
        for cell in notebook.cells
        if (noise := printed(cell, "stderr"))
    ]
    for number, cell in enumerate(solved if answers else [], start=1):
        print(f"Solution {number}:\n{printed(cell, 'stdout')}")
    wrong = []
    for cell, check in checked:
        values = json.loads(printed(check, "stdout"))
        cell.metadata = nbformat.from_dict({"claims": values} if values else {})
        wrong += false_claims(cell.source, values)
    # Wrong prose does not hold the outputs back, since it is corrected from them.
    if write and not problems:
        notebook.cells = own
        store(notebook, path)
    return problems + wrong


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="files, or the starts of their names such as 03; default: all"
    )
    parser.add_argument("--write", action="store_true", help="store the outputs of each notebook that runs")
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
