"""The four papers at a glance."""

import itertools
from statistics import fmean
from types import ModuleType

from experiments import common
from experiments.render import brajevic, huang, wang, wu
from experiments.render.cells import TALLY, Claim, tally

PAPERS = (wu, brajevic, huang, wang)


def holds(claim: Claim) -> str:
    """By how often it is true for us, as a share of how often it is in the paper."""
    share = fmean(claim.ours) / (fmean(claim.theirs) if claim.theirs else 1)
    return "yes" if share >= 0.85 else "in part" if share >= 0.5 else "no"


def claims() -> str:
    rows = (
        [
            "" if index else paper.TITLE,
            claim.statement,
            f"**{holds(claim)}**",
            f"{sum(claim.ours)} of {len(claim.ours)} {claim.cases}",
            sum(claim.theirs) if claim.theirs else "not shown",
        ]
        for paper in PAPERS
        for index, claim in enumerate(paper.claims())
    )
    return common.table(["paper", "claim", "holds", "true for us in", "in its tables"], rows)


def _tally(paper: ModuleType, *, printed: bool = False) -> list[int]:
    return tally(itertools.chain(*paper.tables(printed=printed).values()))


def counts() -> str:
    rows = ([paper.TITLE, *_tally(paper), _tally(paper, printed=True)[1]] for paper in PAPERS)
    return common.table(["paper", *TALLY, "agree as printed"], rows)


def headlines() -> str:
    return common.table(["paper", *TALLY[:3]], ([p.TITLE, *_tally(p)[:3]] for p in PAPERS))
