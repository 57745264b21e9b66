"""Choosing among models: marginal likelihoods, held-out scores, and the choice of rank."""

from nbmf_zoo.selection._evidence import BayesFactor, Evidence, bayes_factor, evidence
from nbmf_zoo.selection._rank import RankChoice, select_rank

__all__ = ["BayesFactor", "Evidence", "RankChoice", "bayes_factor", "evidence", "select_rank"]
