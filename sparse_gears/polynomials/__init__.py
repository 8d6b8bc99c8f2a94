"""Matrix polynomials: the input behind one protocol, with a back end for each storage, and the answers."""
