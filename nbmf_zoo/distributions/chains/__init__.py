"""The Gamma Markov chains of Filstroff, Gouvert, Févotte and Cappé."""
