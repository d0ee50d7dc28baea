"""The method of Jiang, Shi and Moura: relax, estimate and track."""
