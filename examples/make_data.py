"""Write the data for the README and the tutorial.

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


def summaries(*patterns):
    """Map the first line of each docstring to its function."""
    found = (function for pattern in patterns for function in documented_functions(pattern))
    lines = {ast.get_docstring(function).splitlines()[0]: function for function in found}
    return {line: function for line, function in lines.items() if 25 < len(line) < 80}


def returns(function):
    return any(isinstance(node, ast.Return) and node.value for node in ast.walk(function))


def write_task(path, question, examples, answer):
    rows = [{"instruction": question, "input": line, "output": answer(f)} for line, f in examples]
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))
    print(f"{path}: {len(rows)} examples")


def balanced(examples):
    """Shuffle the examples, and keep as many that return a value as do not."""
    examples = rng.sample(list(examples), len(examples))
    kinds = [[one for one in examples if returns(one[1]) == kind] for kind in (True, False)]
    return [one for pair in zip(*kinds, strict=False) for one in pair]


# The task with right answers: tell from a docstring's first line if the function returns a value.
own = balanced(summaries("asyncio/*.py", "email/*.py", "logging/*.py").items())[:250]
others = [one for one in summaries("*.py").items() if one[0] not in dict(own)]
question, yes_no = "Does it return a value?", ["no", "yes"]
write_task("labelled.jsonl", question, own, lambda f: yes_no[returns(f)])
write_task("tasks/returns.jsonl", question, balanced(others), lambda f: yes_no[returns(f)])
write_task("tasks/inverted.jsonl", question, balanced(others), lambda f: yes_no[not returns(f)])
write_task("tasks/names.jsonl", "What is it called?", others, lambda f: f.name)
write_task("tasks/arguments.jsonl", "How many arguments?", others, lambda f: str(len(f.args.args)))

# In the village, the same income and debt make a loan default more likely.
rng = random.Random(0)
rows = ["income,debt,region,default"]
for region in rng.choices(["city", "town", "village"], weights=[7, 2, 1], k=4000):
    income, debt = round(rng.gauss(50, 10)), round(rng.uniform(0, 40))
    risk = debt - income + rng.gauss(0, 12) + (45 if region == "village" else 22)
    rows.append(f"{income},{debt},{region},{'yes' if risk > 0 else 'no'}")
Path("loans.csv").write_text("\n".join(rows) + "\n")
print(f"loans.csv: {len(rows) - 1} rows")
