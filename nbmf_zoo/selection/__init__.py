"""Judging and choosing models: checks of a fit, marginal likelihoods, and the choice of rank."""

from nbmf_zoo.selection._assessment import (
    assess,
    can_simulate as can_simulate,
    findings as findings,
)
from nbmf_zoo.selection._backtest import backtest, compare_chains
from nbmf_zoo.selection._evidence import BayesFactor, Evidence, bayes_factor, evidence
from nbmf_zoo.selection._rank import RankChoice, select_rank

__all__ = [
    "BayesFactor",
    "Evidence",
    "RankChoice",
    "assess",
    "backtest",
    "bayes_factor",
    "compare_chains",
    "evidence",
    "select_rank",
]
