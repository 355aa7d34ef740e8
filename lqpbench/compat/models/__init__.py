"""From a cvxpy model to the inputs of `QPLayer`.

canonical (cvxpy's form, as terms) -> presolve -> program (parameters to a QP, and back)
"""
