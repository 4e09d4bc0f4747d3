"""Every Python snippet in the README and the docs runs, on two ranks, and every link leads somewhere."""

import ast
import copy
import io
import os
import re
from contextlib import redirect_stdout
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from churn import free_url
from problem import read_scalars, snippets_of
from ranks import as_torchrun_would, run
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler

import torch_gradpush
from torch_gradpush import Simulated
from torch_gradpush.topology import Schedule

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_snippets_run(tmp_path):
    pages = [page for page in PAGES if page.name not in ("frameworks.md", "tutorial.md")]  # other tests run those
    snippets = [(page.name, code) for page in pages for code in snippets_of(page)]
    url = free_url()

    def work(rank):
        os.chdir(tmp_path)
        as_torchrun_would(rank)
        dist.init_process_group = lambda *arguments, **options: None  # it has been done
        for page, code in snippets:
            model = torch.nn.Linear(4, 3)
            rows = torch.utils.data.TensorDataset(torch.randn(16, 4), torch.randint(3, (16,)))
            names = {name: getattr(torch_gradpush, name) for name in torch_gradpush.__all__}
            names |= {"torch": torch, "dist": dist, "model": model, "loss_fn": torch.nn.functional.cross_entropy}
            names |= {"loader": torch.utils.data.DataLoader(rows, 4)}
            names |= {"optimizer": torch_gradpush.GradientPush(model.parameters(), 0.1, timeout=60)}
            exec(compile(code.replace("tcp://HOST0:29400", url), page, "exec"), names)
            dist.barrier()

    assert len(snippets) > 10
    run(2, work, timeout=180)


def test_the_layout_is_as_the_development_page_says():
    package = ROOT / "torch_gradpush"
    adapters = [
        "parallel/*.py",
        "preemption/*.py",
        "monitor/*.py",
        "checkpoint/*.py",
        "integrations/*.py",
        "optimizer.py",
    ]
    for path in (path for pattern in adapters for path in package.glob(pattern)):
        used = {node.attr for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)}
        assert not used & {"rule", "buckets", "push_sum", "backend"}, path


def test_no_object_sets_a_field_of_another_of_the_package_s_objects():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "torch_gradpush").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    stores = [node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)]
    fields = {node.attr for node in stores if ast.unparse(node.value) == "self"}
    foreign = {ast.unparse(node) for node in stores if node.attr in fields and ast.unparse(node.value) != "self"}
    assert foreign <= {"self._groups.base.state", "options._threads", "options._timeout"}  # These are torch's.


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.one_case_first
def test_the_tutorial_prints_what_it_shows(size, tmp_path):
    def work(rank):
        os.chdir(tmp_path)
        with redirect_stdout(output := io.StringIO()):
            exec(snippets_of("tutorial.md")[0], {})
        return output.getvalue()

    pattern = rf"{size} rank\(s\): accuracy (.*)%, consensus gap (.*)"
    accuracy, gap = map(float, re.match(pattern, run(size, work)[0]).groups())
    shown_accuracy, shown_gap = map(float, re.search(pattern, (ROOT / "docs/tutorial.md").read_text()).groups())
    assert accuracy == pytest.approx(shown_accuracy, abs=0.3) and gap == pytest.approx(shown_gap, abs=0.005)
    assert len(read_scalars(tmp_path / "runs" / "tutorial")["consensus/gap"]) == 21


def test_the_worked_example_is_what_the_optimizer_computes():
    z, graph = torch.tensor([3.0, 6.0, 9.0], dtype=torch.float64), Schedule([[(0, 1), (0, 2), (1, 2), (2, 0)]])
    optimizer = torch_gradpush.GradientPush([z], 0, topology=graph, backend=Simulated(3), init_sync=False)
    for step in range(1, 21):
        optimizer.step()
        y = optimizer.push_sum_weight(z)
        cells = [", ".join(f"{value + 1e-9:.2f}" for value in column) for column in (y * z, y, z)]
        assert step not in (1, 2, 20) or f"| {step} | {' | '.join(cells)} |" in (ROOT / "docs/algorithm.md").read_text()


def test_troubleshooting_quotes_real_messages():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "torch_gradpush").rglob("*.py")]
    source = " ".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    cells = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/troubleshooting.md").read_text(), re.M)
    quotes = [quote for cell in cells for quote in re.findall(r"`(.*?)`", cell)]
    assert len(quotes) > 20 and [quote for quote in quotes if quote not in source] == []


def test_links_lead_somewhere_and_the_reference_names_everything():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists() and (not anchor or anchor in anchors_of(path)), (page.name, target, anchor)
        assert page.name in PAGES[0].read_text() or page == PAGES[0], "the README lists every page"
    reference = (ROOT / "docs" / "api.md").read_text()
    for module in (torch_gradpush, torch_gradpush.topology, torch_gradpush.theory):
        assert [name for name in module.__all__ if name not in reference] == []


@pytest.mark.parametrize(
    ("name", "is_sorted"),
    [
        ("wine", False),
        ("wine", True),
        ("breast_cancer", True),
        pytest.param("digits", False, marks=pytest.mark.second_stage),
    ],
)
@pytest.mark.one_case_first
def test_the_recipe_matches_scikit_learn(name, is_sorted):
    """The sorted shards hold a tenth, three tenths and the rest of the rows, in the order of their classes."""
    code = snippets_of("scikit-learn.md")[0].replace("load_wine", f"load_{name}")
    if is_sorted:
        shards = "labels.argsort().tensor_split([len(labels) // 10, len(labels) * 4 // 10])[optimizer.rank]"
        code, count = re.subn(r"own_rows = .*", f"own_rows = {shards}", code)
        assert count == 1

    def work(rank):
        torch.manual_seed(rank)
        exec(code, names := {"torch": torch, "GradientPush": torch_gradpush.GradientPush})
        return [tensor.detach().double() for tensor in (names["model"].weight, names["model"].bias)]

    features, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    features = StandardScaler().fit_transform(features)
    best = LogisticRegression(C=0.1, tol=1e-10, max_iter=1000).fit(features, labels)
    ours = copy.copy(best)
    weight, bias = (part.numpy() for part in run(3, work, timeout=200)[0])
    ours.coef_, ours.intercept_ = (part[1:] - part[:1] if len(part) == 2 else part for part in (weight, bias))

    def objective(fit):
        return 0.1 * log_loss(labels, fit.predict_proba(features), normalize=False) + (fit.coef_**2).sum() / 2

    assert objective(best) < objective(ours) < 1.001 * objective(best)
