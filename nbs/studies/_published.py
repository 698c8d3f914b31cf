"""Numbers that the studies are compared with. None was computed by this package."""

import pandas as pd

FAMILIES = ("Q+t", "Q", "r+t", "gamma")
PAIRS = [f"r_{pair}" for pair in ("AC", "AG", "AT", "CG", "CT", "GT")]
BASES = [f"pi_{base}" for base in "ACGT"]


def _by_model(homogeneous: float, *families: list[float]) -> pd.Series:
    """Values for each of `FAMILIES` from k = 2 upwards."""
    values = {
        f"{family}({k})": value
        for family, row in zip(FAMILIES, families, strict=True)
        for k, value in enumerate(row, 2)
    }
    return pd.Series({"homogeneous": homogeneous, **values}, dtype=float).rename_axis("model")


# From Loza-Reyes, Hurn and Robinson: the captions of Figures 1 and 3, Tables 1 and 2, and the text.

FIGURE_1A = _by_model(
    -32364,
    [-29226, -29235, -29243, -29250, -29257],
    [-29675, -29287, -29282, -29288, -29253],
    [-29513, -29524, -29525, -29532, -29522],
    [-29246, -29546, -29704, -29720, -29726],
)
FIGURE_1B = _by_model(
    -32216,
    [-27369, -27134, -26467],
    [-28099, -27563, -26530],
    [-27966, -27908, -27868],
    [-29138, -29447, -29594],
)
FIGURE_3 = _by_model(
    -5280.07,
    [-5106.11, -5109.42, -5111.94, -5112.85, -5121.21],
    [-5128.15, -5083.56, -5082.61, -5083.46, -5085.46],
    [-5165.62, -5155.88, -5155.02, -5158.40, -5160.15],
    [-5106.20, -5102.17, -5097.97, -5100.35, -5101.87],
)
SHADES = ["black", "dark grey", "light grey"]  # the paper's names for its three components
TABLE_1 = pd.DataFrame(
    [
        [0.3765, 0.0048, 0.4325, 0.0112, 0.0608, 0.4173, 0.0734, 0.6022, 0.2075, 0.0259, 0.1644],
        [0.3858, 0.0451, 0.3981, 0.5102, 0.0039, 0.0414, 0.0013, 0.0088, 0.3314, 0.1913, 0.4685],
        [0.2377, 0.0893, 0.2500, 0.1309, 0.0352, 0.4535, 0.0411, 0.4269, 0.3257, 0.1221, 0.1253],
    ],
    index=SHADES,
    columns=["weight", *PAIRS, *BASES],
)
TABLE_2 = pd.DataFrame.from_dict(  # the human's base comes first
    {
        "CAAAAAAAA": [0.2682, 0.0000, 0.7318],
        "TAAAAAAAA": [0.5125, 0.0000, 0.4875],
        "ACCCCCCCC": [0.1069, 0.0635, 0.8296],
        "GCCCCCCCC": [0.1721, 0.4610, 0.3669],
        "TCCCCCCCC": [0.2875, 0.5097, 0.2028],
        "AGGGGGGGG": [0.0049, 0.5320, 0.4632],
        "CGGGGGGGG": [0.0016, 0.8118, 0.1866],
        "TGGGGGGGG": [0.0009, 0.9176, 0.0814],
        "ATTTTTTTT": [0.0585, 0.8543, 0.0872],
        "CTTTTTTTT": [0.1750, 0.7638, 0.0612],
        "GTTTTTTTT": [0.0909, 0.8601, 0.0490],
    },
    orient="index",
    columns=SHADES,
)
TREE_LENGTHS = {"interior_length": 0.8574, "exterior_length": 2.4410}

# The primates under the paper's priors, from a separately written sampler (bridge sampling in the dominant
# mode, and steppingstone over 31 tempered chains) and, for gamma(k), from MrBayes 3.2.7a.
# `tolerance` is how close every seed is required to come.

REFERENCE = pd.DataFrame.from_dict(
    {
        "homogeneous": (-5266.2, 0.1, 0.5),
        "Q(2)": (-5118.7, 0.2, 0.5),
        "Q+t(2)": (-5094.1, 0.2, 0.5),
        "r+t(2)": (-5127.4, 0.2, 0.5),
        "Q(3)": (-5095.4, 0.4, 1),
        "gamma(2)": (-5107.4, 1, 2),
        "gamma(3)": (-5096.1, 1, 2),
        "gamma(4)": (-5095.6, 1, 2),
        "gamma(5)": (-5096.3, 1, 2),
        "gamma(6)": (-5096.4, 1, 2),
        "Q+t(3)": (-5092, 1, 2),
        "Q(4)": (-5092, 1, 2),
    },
    orient="index",
    columns=["log_z", "error", "tolerance"],
).rename_axis("model")
MODE_HEIGHTS = {"Q(2)": (-5030, -5070), "Q(3)": (-4995, -4998)}  # mean log L: dominant mode, next mode
SLOW_PREDICTIONS = [0.19, 0.40, 0.37, 0.59, 0.54, 1.00, 1.00, 1.00, 0.95, 0.93, 0.92]  # Q+t(2), Table 2

# JC69 with η = 10: the mean and standard deviation of published steppingstone runs of MrBayes.

TREE_SPACE = pd.DataFrame.from_dict(
    {"DS1": (-7108.42, 0.18, 1.5, 0.1), "DS2": (-26367.57, 0.48, 1.5, 0.05)},
    orient="index",
    columns=["log_z", "sd", "tolerance", "split_tolerance"],
).rename_axis("data")
