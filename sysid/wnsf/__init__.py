"""The paper's method: the high-order model, Q_n and T_n, and steps 2 and 3."""
