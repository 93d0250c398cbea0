"""Sorts postings into four newsgroups by a softmax on 100 words, linked by a learned graph.

    python examples/newsgroups.py [20news_w100.mat]

The data is Sam Roweis's version of 20 Newsgroups: which of 100 words occur in each of 16,242
postings. Without a path, the file (0.4 MB) is downloaded from his page.
"""

import io
import sys
import urllib.request
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
from sklearn.model_selection import train_test_split

from jadmm.estimators import GraphGuidedClassifierCV

HOME = "https://cs.nyu.edu/~roweis/data/20news_w100.mat"

try:
    raw = (
        Path(sys.argv[1]).read_bytes()
        if sys.argv[1:]
        else urllib.request.urlopen(HOME, timeout=60).read()
    )
except OSError as error:
    raise SystemExit(f"{error}. Pass the path of a copy of {HOME}") from None
content = scipy.io.loadmat(io.BytesIO(raw), squeeze_me=True)
words, groups = content["wordlist"], content["groupnames"][content["newsgroups"] - 1]
X, X_test, groups, groups_test = train_test_split(
    content["documents"].T.tocsr().astype(float),
    groups.astype(str),
    train_size=1000,
    random_state=0,
)

# A fusion of 0 is the lasso, so cross-validation also says whether the graph helps.
fusions = [0.0, 0.3, 1.0]
model = GraphGuidedClassifierCV(
    8, loss="multinomial", fusion=fusions, ratio=3e-3, cv=4, scoring="neg_log_loss"
).fit(X, groups)
print(f"{len(model.edges_)} edges; l1 = {model.l1_:.2g} and fusion = {model.fusion_:g}")
print(f"accuracy on {len(groups_test)} other postings: {model.score(X_test, groups_test):.1%}")

figure, (curves, *panels) = plt.subplots(
    1, 5, figsize=(11, 3.6), width_ratios=[2.2, 1, 1, 1, 1], layout="constrained"
)
curves.semilogx(model.l1s_, -model.scores_.mean(axis=0).T, ".-", label=fusions)
curves.set(xlabel="l1", ylabel="held-out log loss")
curves.legend(title="fusion")
for axes, group, coefficients in zip(panels, model.classes_, model.coef_, strict=True):
    strongest = np.argsort(coefficients)[-12:]
    axes.barh(words[strongest], coefficients[strongest], color="C3")
    axes.set(title=group, xlabel="coefficient")
figure.savefig("newsgroups.png", dpi=100)
