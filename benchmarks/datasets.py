"""The data of every study: public tables, the paper's scenarios, their stress variants and wide designs."""

import math
from dataclasses import dataclass, field
from functools import cache
from itertools import count, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import ndtr
from sklearn.datasets import load_diabetes

from sparsegp.simulation import simulate


@dataclass(frozen=True, eq=False)
class Dataset:
    """Training rows, test rows (there may be none), and what is known about the inputs.

    ``decoy`` marks the columns built to be irrelevant. ``S`` is the true projection and ``f_test`` the true
    mean of ``y_test``, where they are known.
    """

    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    decoy: np.ndarray
    S: np.ndarray | None = None
    names: list[str] = field(default_factory=list)
    f_test: np.ndarray | None = None

    @property
    def support(self) -> np.ndarray:
        """The true support of simulated data, or the original columns of a real table."""
        return ~self.decoy


class Scenario(NamedTuple):
    """One setting of the paper's simulation, which has 10 inputs."""

    rank: int
    n_relevant: int
    noise_std: float


SCENARIOS = tuple(Scenario(*values) for values in product((1, 2, 3), (3, 5, 7), (0.1, 0.3, 0.5)))
STRESSES = ("correlated", "student_t", "skewed")
UCI_TABLES = tuple(
    f"uci/{name}"
    for name in (
        "airfoil", "autompg", "breastcancer", "concrete", "concreteslump", "fertility", "gas", "keggdirected",
        "pendulum", "skillcraft", "solar", "stock",
    )
)  # fmt: skip
ALL_UCI_TABLES = (*UCI_TABLES, "uci/autos", "uci/parkinsons", "uci/pol")
UNSEEN_FOLDER = "unseen/numbers"
DENSE_TABLES = ("lift", "drag", "plums", "tecator")
PUBLISHED_TABLES = {
    "hitters": ("Hitters.csv", "Salary"),
    "life": ("life.csv", "Life expectancy "),
    "ames": ("ames.csv", "SalePrice"),
}
REAL_TABLES = (
    *PUBLISHED_TABLES,
    "concrete",
    "wine",
    "kin8nm",
    "pumadyn",
    "diabetes",
    "appliances",
    "eyedata",
    *ALL_UCI_TABLES,
    *DENSE_TABLES,
)
STANDARD_SPLITS = {
    "elevators": "large",
    "kin40k": "large",
    "pol": "uci",
    "protein": "large",
    "keggdirected": "uci",
}
"""The folder of each table that has one."""
WIDE_DESIGNS = {"sines": (300, 100), "additive": (100, 1000), "friedman": (750, 200)}  # Rows and inputs.


def published_table(name: str, data_dir: Path) -> tuple[pd.DataFrame, pd.Series]:
    """The rows that have a target, with all their text and gaps."""
    file, target = PUBLISHED_TABLES[name]
    frame = pd.read_csv(data_dir / "as-published" / file).dropna(subset=target)
    return frame.drop(columns=target), frame[target]


@cache
def _table(name: str, data_dir: Path) -> tuple[pd.DataFrame, pd.Series]:
    match name:
        case "concrete" | "kin8nm":
            frame = pd.read_csv(data_dir / f"{name}.txt", sep=r"\s+", header=None).add_prefix("x")
        case "pumadyn":
            frame = pd.read_csv(data_dir / "pumadyn32nm.csv.gz", header=None).add_prefix("x")
        case "wine":
            frame = pd.read_csv(data_dir / "winequality-red.csv", sep=";").drop_duplicates()
        case "diabetes":
            return load_diabetes(return_X_y=True, as_frame=True)
        case "appliances":
            frame = pd.read_csv(data_dir / "energydata_complete.zip", parse_dates=["date"])
            frame = frame.sort_values("date", kind="stable")
            return frame.drop(columns=["date", "Appliances"]), np.log(frame["Appliances"])
        case "lift" | "drag":
            frame = pd.read_csv(data_dir / "onera-m6.csv.gz")
            return frame.filter(regex=r"^x\d"), frame[name.capitalize()]
        case "plums":
            frame = pd.read_csv(data_dir / "as-published" / "plums.csv", index_col=0)
            return frame.drop(columns=["Brix", "Firmness"]), frame["Brix"]
        case "tecator":
            frame = pd.read_csv(data_dir / "tecator.csv")
        case _ if name in PUBLISHED_TABLES:  # As every peer can take it.
            inputs, target = published_table(name, data_dir)
            return (numbers := inputs.select_dtypes("number")).fillna(numbers.median()), target
        case _ if name == "eyedata" or name.startswith(f"{UNSEEN_FOLDER}/"):
            frame = pd.read_csv(data_dir / f"{name}.csv.gz")
            return frame.drop(columns="y"), frame["y"]
        case _ if name in ALL_UCI_TABLES:
            frame = pd.read_csv(data_dir / f"{name}.csv.gz", header=None).add_prefix("x")
        case _:
            raise ValueError(f"unknown table {name!r}: choose from {', '.join(REAL_TABLES)}")
    return frame.iloc[:, :-1], frame.iloc[:, -1]


def mean_gradient(name: str, data_dir: str | Path) -> np.ndarray:
    """The mean gradient of the wing's "lift" or "drag", from its adjoint solver."""
    return pd.read_csv(Path(data_dir) / "onera-m6.csv.gz").filter(regex=f"^d{name}").mean().to_numpy()


def real_split(
    name: str,
    data_dir: str | Path,
    seed: int,
    max_rows: int | None = 500,
    n_decoys: int = 10,
    *,
    by_time: bool = False,
) -> Dataset:
    """Split a public table 80/20, keep at most ``max_rows`` training rows, and append decoys.

    A decoy is a shuffled copy of a real column. ``by_time`` tests on the table's last rows.
    """
    inputs, target = _table(name, Path(data_dir))
    X, y = inputs.to_numpy(float), target.to_numpy(float)
    n_rows, n_real = X.shape
    rng = np.random.default_rng(seed)
    order = np.arange(n_rows) if by_time else rng.permutation(n_rows)
    train, test = np.split(order, [round(0.8 * n_rows)])
    train = train[:max_rows]
    copied = np.resize(rng.permutation(n_real), n_decoys)
    X = np.hstack([X, rng.permuted(X[:, copied], axis=0)])
    names = [*inputs.columns, *(f"decoy{j}" for j in range(n_decoys))]
    return Dataset(X[train], y[train], X[test], y[test], np.arange(X.shape[1]) >= n_real, names=names)


@cache
def standard_split(name: str, data_dir: Path) -> Dataset:
    """A large table on the first of the splits that its published figures use."""
    values = pd.read_csv(data_dir / STANDARD_SPLITS[name] / f"{name}.csv.gz", header=None).to_numpy(float)
    is_test = pd.read_csv(data_dir / "large" / f"{name}.mask.gz", header=None)[0].to_numpy() == 1
    X, y = values[:, :-1], values[:, -1]
    return Dataset(X[~is_test], y[~is_test], X[is_test], y[is_test], np.zeros(X.shape[1], dtype=bool))


def scenario_data(scenario: Scenario, seed: int, n_rows: int = 400, stress: str | None = None) -> Dataset:
    """Draw one run of a scenario, with no test rows.

    ``stress`` is None for the paper's data, or one of

    - "correlated": every pair of the uniform inputs has correlation 0.9;
    - "student_t": the noise has 3 degrees of freedom, and the same variance;
    - "skewed": y is the exponential of the standardised response.
    """
    if stress not in (None, *STRESSES):
        raise ValueError(f"unknown stress {stress!r}: choose from {', '.join(STRESSES)}")
    rank, n_relevant, noise_std = scenario
    rng = np.random.default_rng([seed, rank, n_relevant, round(1000 * noise_std)])
    gaussian_std = 0.0 if stress == "student_t" else noise_std
    draw = simulate(n_rows, n_relevant=n_relevant, rank=rank, noise_std=gaussian_std, random_state=rng)
    X, y = draw.X, draw.y
    if stress == "correlated":
        rho = 2 * math.sin(0.9 * math.pi / 6)  # Normals this correlated give uniforms correlated at 0.9.
        shared, own = rng.standard_normal((n_rows, 1)), rng.standard_normal(X.shape)
        X = ndtr(math.sqrt(rho) * shared + math.sqrt(1 - rho) * own)
        covariance = np.exp(-cdist(X @ draw.S.T, X @ draw.S.T)) + noise_std**2 * np.eye(n_rows)
        y = np.linalg.cholesky(covariance) @ rng.standard_normal(n_rows)
    elif stress == "student_t":
        y = y + noise_std * rng.standard_t(3, n_rows) / math.sqrt(3)
    elif stress == "skewed":
        y = np.exp((y - y.mean()) / y.std())
    return Dataset(X, y, X[:0], y[:0], ~draw.support, draw.S)


def sharp_data(scenario: Scenario, seed: int) -> Dataset:
    """A run of a scenario whose longest row is 15 to 80, so that y varies too fast to show on any axis."""
    draws = (scenario_data(scenario, 10**6 + 1000 * seed + attempt) for attempt in count())
    return next(data for data in draws if data.S is not None and 15 < np.linalg.norm(data.S, 2) < 80)


def shuffled_split(
    X: np.ndarray, y: np.ndarray, n_rows: int, n_relevant: int, rng: np.random.Generator
) -> Dataset:
    """Hold out the rows after ``n_rows``, and shuffle the columns, whose first ones are the relevant."""
    columns = rng.permutation(X.shape[1])
    X = X[:, columns]
    return Dataset(X[:n_rows], y[:n_rows], X[n_rows:], y[n_rows:], columns >= n_relevant)


def pure_noise(n_rows: int, n_inputs: int, seed: int) -> Dataset:
    """Uniform inputs and a standard normal response that ignores them, with 100 test rows."""
    rng = np.random.default_rng([seed, n_rows, n_inputs])
    return shuffled_split(
        rng.uniform(size=(n_rows + 100, n_inputs)), rng.standard_normal(n_rows + 100), n_rows, 0, rng
    )


def hidden_wave(n_rows: int, n_inputs: int, seed: int) -> Dataset:
    """A fast wave along one direction of three inputs, with no test rows."""
    rng = np.random.default_rng([seed, n_inputs])
    X = rng.uniform(-1, 1, (n_rows, n_inputs))
    y = np.sin(7 * X[:, :3] @ [1, -1, 1]) + 0.2 * rng.standard_normal(n_rows)
    return shuffled_split(X, y, n_rows, 3, rng)


def wide_design(name: str, seed: int, *, n_rows: int | None = None, n_inputs: int | None = None) -> Dataset:
    """Draw a design with many irrelevant inputs and 1,000 test rows, by default at its `WIDE_DESIGNS` size.

    - "sines": normal inputs, Σ sin(a_j x_j) over five with a from 1 to 0.5, noise sd 0.25 sd(f);
    - "additive": uniform inputs, x₁ + x₂ + x₃ + x₄ + sin 3x₅ + sin 5x₆, noise sd 0.05;
    - "friedman": uniform inputs, Friedman's first function of five, noise sd 0.5 sd(f).
    """
    if name not in WIDE_DESIGNS:
        raise ValueError(f"unknown design {name!r}: choose from {', '.join(WIDE_DESIGNS)}")
    n_rows, n_inputs = n_rows or WIDE_DESIGNS[name][0], n_inputs or WIDE_DESIGNS[name][1]
    n_relevant = 6 if name == "additive" else 5
    if n_inputs < n_relevant:
        raise ValueError(f"{name} needs at least {n_relevant} inputs, got {n_inputs}")
    rng = np.random.default_rng(seed)
    shape = (n_rows + 1000, n_inputs)
    X = rng.standard_normal(shape) if name == "sines" else rng.uniform(size=shape)
    x = X.T
    if name == "sines":
        f = np.sin(X[:, :5] * np.linspace(1, 0.5, 5)).sum(axis=1)
        noise_std = 0.25 * f.std()
    elif name == "additive":
        f = x[:4].sum(axis=0) + np.sin(3 * x[4]) + np.sin(5 * x[5])
        noise_std = 0.05
    else:
        f = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
        noise_std = 0.5 * f.std()
    return shuffled_split(X, f + noise_std * rng.standard_normal(len(f)), n_rows, n_relevant, rng)


def tall_design(n_rows: int, seed: int) -> Dataset:
    """27 uniform inputs, of which six act through two directions, with 2,000 test rows.

    The response is a formula, because an exact draw from a GP is out of reach at a million rows.
    """
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, size=(n_rows + 2000, 27))
    first, second = X[:, :3] @ [1.5, -1.0, 0.7], X[:, 3:6] @ [1.2, 0.9, -0.6]
    y = np.sin(first) * np.cos(second) + 0.5 * np.tanh(second) + 0.2 * rng.standard_normal(len(X))
    return shuffled_split(X, y, n_rows, 6, rng)
