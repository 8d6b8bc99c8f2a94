"""The skew part K of the input, behind one protocol with a back end for each kind of storage."""
