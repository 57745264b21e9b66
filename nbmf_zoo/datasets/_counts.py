"""The data sets of counts."""

import html
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nbmf_zoo.data import as_matrix, count_words, r_objects
from nbmf_zoo.datasets._catalogue import Loaded, dataset
from nbmf_zoo.datasets._files import locate, r_object, sources

_NEWSGROUPS = (
    "alt.atheism comp.graphics comp.os.ms-windows.misc comp.sys.ibm.pc.hardware "
    "comp.sys.mac.hardware comp.windows.x misc.forsale rec.autos rec.motorcycles "
    "rec.sport.baseball rec.sport.hockey sci.crypt sci.electronics sci.med sci.space "
    "soc.religion.christian talk.politics.guns talk.politics.mideast talk.politics.misc "
    "talk.religion.misc"
)
_ROLL_CALLS_OF_2003 = 459
# Voteview's codes for votes and for parties.
_YEA, _NAY = 1, 6
_PARTIES = {100: "Democrat", 200: "Republican", 328: "Independent"}


def _one_of(name: str, value: str, *choices: str) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


@dataset("newsgroups")
def _newsgroups(split: str = "train") -> Loaded:
    """Posts to 20 newsgroups × 5,000 words (K. Lang; prepared by the authors of ECRTM).

    `split="train"` has 11,314 posts and `split="test"` 7,532.
    """
    _one_of("split", split, "train", "test")
    counts = sparse.load_npz(locate(f"newsgroups/{split}_bow.npz"))
    words = locate("newsgroups/vocab.txt").read_text().split()
    classes = np.loadtxt(locate(f"newsgroups/{split}_labels.txt"), dtype=int)
    return Loaded(
        as_matrix(counts, columns=words), {"newsgroup": np.array(_NEWSGROUPS.split())[classes]}
    )


@dataset("pbmc_facs")
def _pbmc_facs() -> Loaded:
    """3,774 sorted blood cells × 16,791 genes (Zheng et al. 2017, as shipped with fastTopics)."""
    found = r_object("cells/pbmc_facs.RData")
    stored, cells, genes = found["counts"], found["samples"], found["genes"]
    counts = sparse.csc_array((stored.x, stored.i, stored.p), shape=tuple(stored.Dim))
    return Loaded(
        as_matrix(counts, rows=cells["barcode"], columns=genes["symbol"]),
        {name: cells[name].to_numpy() for name in ("celltype", "subpop")},
        {"ensembl": genes["ensembl"].to_numpy()},
    )


@dataset("breast21")
def _breast21() -> Loaded:
    """21 breast cancer genomes × 96 kinds of substitution (Nik-Zainal et al. 2012)."""
    table = pd.read_csv(locate("signatures/breast21.txt"), sep="\t", index_col=0)
    return Loaded(as_matrix(table.T))


@dataset("lung38")
def _lung38() -> Loaded:
    """38 simulated lung cancer genomes × 96 kinds of substitution (Xue et al. 2024)."""
    table = pd.read_csv(locate("signatures/lung38.tsv"), sep="\t", index_col=0)
    return Loaded(as_matrix(table.to_numpy().T))


@dataset("gadarian")
def _gadarian() -> Loaded:
    """341 open answers on immigration × words (Gadarian and Albertson 2014, as shipped with stm).

    The words are those of two or more answers, stop words aside. `row_info` has the `treatment`,
    which is 1 if the question asked about worries, the party `pid_rep`, and the `answer`.
    """
    survey = r_object("surveys/gadarian.RData").rename(columns={"open.ended.response": "answer"})
    counts = count_words(list(survey["answer"]), stop_words="english", min_df=2)
    return Loaded(counts, {n: survey[n].to_numpy() for n in ("treatment", "pid_rep", "answer")})


@dataset("poliblog5k")
def _poliblog5k() -> Loaded:
    """5,000 political blog posts of 2008 × stems (Eisenstein and Xing 2010, as shipped with stm).

    `row_info` has the blog's `rating`, the `day` of the year, the `blog`, and the `text`'s opening.
    """
    found = r_objects(locate("surveys/poliblog5k.RData"))
    posts, stems, facts = (found[f"poliblog5k.{part}"] for part in ("docs", "voc", "meta"))
    # Each post is a table of two rows: its stems' numbers from 1, and their counts.
    tables = [np.asarray(post) for post in posts.values()]
    (numbers, counts), ends = np.hstack(tables), np.cumsum([0, *(t.shape[1] for t in tables)])
    values = sparse.csr_array((counts, numbers - 1, ends), (len(tables), len(stems)))
    kept = {name: facts[name].to_numpy() for name in ("rating", "day", "blog", "text")}
    return Loaded(as_matrix(values, columns=list(map(str, stems))), kept)


@dataset("mixtures")
def _mixtures(genes: int = 500) -> Loaded:
    """340 wells × the commonest `genes`, with RNA of three cell lines (Tian et al. 2019).

    `row_info` has the proportions in which the lines were mixed.
    """
    counts, wells = (
        pd.read_csv(locate(f"mixtures/RNAmix_celseq2.{part}.csv.gz"), index_col=0)
        for part in ("count", "metadata")
    )
    counts = counts[counts.index.str.startswith("ENSG")].T
    lines = wells.loc[counts.index].filter(regex="^H.*_prop$")
    return Loaded(as_matrix(counts[counts.sum().nlargest(genes).index]), lines)


@dataset("mite")
def _mite() -> Loaded:
    """70 soil cores × 35 species of mite, with the cores' variables (Borcard and Legendre 1994)."""
    counts, cores = (r_object(f"ecology/{name}.rda") for name in ("mite", "mite.env"))
    return Loaded(as_matrix(counts), {str(name): cores[name].to_numpy() for name in cores})


@dataset("reuters", "reuters21578")
def _reuters(split: str = "train") -> Loaded:
    """Reuters-21578 stories × words, ModApte split (Reuters, Carnegie Group, D. Lewis).

    For research use only. `split="train"` has 9,603 stories and `split="test"` 3,299. The words are
    those of three or more training stories, stop words aside.
    """
    _one_of("split", split, "train", "test")
    stories = pd.DataFrame(_stories()).set_index("id")
    rules: dict[str, Any] = {"stop_words": "english", "token_pattern": r"[a-z]{2,}"}
    counts = count_words(stories["text"][stories["split"] == "train"], min_df=3, **rules)
    stories = stories[stories["split"] == split]
    if split == "test":
        counts = count_words(stories["text"], vocabulary=counts.columns, **rules)
    return Loaded(counts, stories[["topics"]])


def _stories() -> Iterator[dict[str, Any]]:
    """Yield the id, split, topics and text of each Reuters story in the ModApte split."""
    for name in sources():
        if name.startswith("reuters21578/"):
            content = locate(name).read_text("latin-1")
            for tag, story in re.findall(r"<REUTERS (.*?)>(.*?)</REUTERS>", content, re.S):
                facts = dict(re.findall(r'(\w+)="(.*?)"', tag))
                if facts["TOPICS"] == "YES" and facts["LEWISSPLIT"] != "NOT-USED":
                    text = re.sub(
                        "<DATELINE>.*?</DATELINE>|<[^>]*>", " ", _element("TEXT", story), flags=re.S
                    )
                    yield {
                        "id": facts["NEWID"],
                        "split": facts["LEWISSPLIT"].lower(),
                        "topics": tuple(re.findall("<D>(.*?)</D>", _element("TOPICS", story))),
                        "text": html.unescape(text),
                    }


def _element(name: str, story: str) -> str:
    """Return the content of a story's SGML elements of this name, joined."""
    return "".join(re.findall(rf"<{name}\b[^>]*>(.*?)</{name}>", story, re.S))


@dataset("senate")
def _senate(rows: str = "roll_calls") -> Loaded:
    """The 459 roll calls of the US Senate in 2003, with the outcome as a 101st voter (Voteview).

    A voter has a yea and a nay column, both missing if absent; `column_info` gives their `group`.
    With `rows="voters"` the voters are the rows, and each roll call has the two columns.
    """
    yeas, voters, calls = _senate_votes()
    if _one_of("rows", rows, "roll_calls", "voters") == "voters":
        return _yeas_and_nays(yeas.T, voters, calls)
    return _yeas_and_nays(yeas, calls, voters)


def _senate_votes() -> tuple[np.ndarray, pd.DataFrame, pd.DataFrame]:
    """Return the votes as roll calls × voters, and tables of facts on the voters and the calls.

    A yea is 1, a nay 0, and anything else NaN. The last voter is the outcome.
    """
    members, calls, votes = (
        pd.read_csv(locate(f"senate/S108_{name}.csv")) for name in ("members", "rollcalls", "votes")
    )
    members, calls = members[members["chamber"] == "Senate"], calls[:_ROLL_CALLS_OF_2003]
    table = votes.pivot(index="rollnumber", columns="icpsr", values="cast_code")
    codes = table.loc[calls["rollnumber"], members["icpsr"]].to_numpy()
    outcome = ~calls["vote_result"].str.contains("Rejected|Failed")
    yeas = np.c_[np.select([codes == _YEA, codes == _NAY], [1, 0], np.nan), outcome]
    names = (
        members["bioname"].str.split(",").str[0].str.title() + " (" + members["state_abbrev"] + ")"
    )
    voters = pd.DataFrame(
        {"party": [*members["party_code"].map(_PARTIES), "Outcome"]}, [*names, "Outcome"]
    )
    return yeas, voters, calls.set_index("rollnumber")[["date", "vote_question", "vote_result"]]


def _yeas_and_nays(yeas: np.ndarray, of_rows: pd.DataFrame, of_groups: pd.DataFrame) -> Loaded:
    """Return the data with each column of `yeas` made a group of two, for yea and for nay."""
    facts = (
        of_groups.rename_axis("group")
        .reset_index()
        .merge(pd.Series(["yea", "nay"], name="vote"), how="cross")
    )
    facts.index = pd.Index(facts["group"].astype(str) + ": " + facts["vote"])
    values = np.stack([yeas, 1 - yeas], axis=-1).reshape(len(yeas), -1)
    return Loaded(as_matrix(values, rows=of_rows.index, columns=facts.index), of_rows, facts)
