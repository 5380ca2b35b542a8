"""Write the data for the README and the tutorial: sources/, target.jsonl and loans.csv.

The text comes from your Python's standard library, and the loans are synthetic.

python examples/make_data.py
"""

import ast
import json
import random
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

LIBRARY = Path(sysconfig.get_path("stdlib"))
rng = random.Random(0)


def documented_functions(pattern):
    for file in sorted(LIBRARY.glob(pattern)):
        module = ast.parse(file.read_bytes())
        classes = [node for node in module.body if isinstance(node, ast.ClassDef)]
        for node in (node for scope in (module, *classes) for node in scope.body):
            if isinstance(node, ast.FunctionDef) and ast.get_docstring(node):
                yield node


def without_docstring(function):
    function.body.pop(0)
    return ast.unparse(function)


def shuffled(text):
    words = text.split()
    return " ".join(rng.sample(words, len(words)))


def write(path, texts, limit=1000):
    texts = sorted({text for text in texts if 100 < len(text) < 600})
    texts = rng.sample(texts, min(limit, len(texts)))
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    print(f"{path}: {len(texts)} documents")


functions = list(documented_functions("*.py"))
docstrings = [ast.get_docstring(function) for function in functions]
write("sources/code.jsonl", map(without_docstring, functions))
write("sources/docstrings.jsonl", docstrings)
write("sources/manual.jsonl", "\n\n".join(topics.values()).split("\n\n"))
write("sources/junk.jsonl", map(shuffled, docstrings))

# The target is code with its docstrings, from packages that no source includes.
unseen = [*documented_functions("email/*.py"), *documented_functions("logging/*.py")]
write("target.jsonl", map(ast.unparse, unseen), limit=250)

# In the village, the same income and debt make a loan default more likely.
rows = ["income,debt,region,default"]
for region in rng.choices(["city", "town", "village"], weights=[7, 2, 1], k=4000):
    income, debt = round(rng.gauss(50, 10)), round(rng.uniform(0, 40))
    risk = debt - income + rng.gauss(0, 12) + (45 if region == "village" else 22)
    rows.append(f"{income},{debt},{region},{'yes' if risk > 0 else 'no'}")
Path("loans.csv").write_text("\n".join(rows) + "\n")
print(f"loans.csv: {len(rows) - 1} rows")
