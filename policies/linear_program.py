"""Linear programs, on Gurobi or HiGHS."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

TOLERANCE = 1e-9
#: Past this many matrix entries, HiGHS's interior point method beats its simplex.
SIMPLEX_ENTRIES = 30_000


class GurobiUnavailableError(Exception):
    """Gurobi is not installed, has no licence, or has one that is too small for the model."""


@dataclass(frozen=True)
class LinearProgram:
    """Maximise objective @ x over x >= 0, with matrix @ x = right in the first `equalities` rows
    and matrix @ x <= right in the others."""

    objective: np.ndarray
    matrix: sparse.sparray
    right: np.ndarray
    equalities: int


class LpSolution(NamedTuple):
    """duals: the gain in value from one more unit on the right of each row."""

    value: float
    variables: np.ndarray
    duals: np.ndarray
    solver: str


def maximise(program: LinearProgram, solver: str = "auto") -> LpSolution:
    """Solve on `highs`, or else try Gurobi first and say so if HiGHS has to step in."""
    if solver == "highs":
        return _on_highs(program)
    try:
        return _on_gurobi(program)
    except GurobiUnavailableError as error:
        logging.getLogger("rl_platform").info("%s; falling back to HiGHS", error)
        return _on_highs(program)


def _on_highs(program: LinearProgram) -> LpSolution:
    matrix = sparse.csc_array(program.matrix)
    rows, columns = matrix.shape
    # HiGHS's tolerances are absolute.
    scale = float(np.abs(program.objective).max()) or 1.0
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = rows, columns
    lp.col_cost_ = -program.objective / scale
    lp.col_lower_, lp.col_upper_ = np.zeros(columns), np.full(columns, np.inf)
    lp.row_lower_ = np.where(np.arange(rows) < program.equalities, program.right, -np.inf)
    lp.row_upper_ = program.right
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    # Long chains of probabilities can defeat either method.
    for method in ("simplex", "ipm") if matrix.nnz <= SIMPLEX_ENTRIES else ("ipm", "simplex"):
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("solver", method)
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.setOptionValue("primal_feasibility_tolerance", TOLERANCE)
        highs.setOptionValue("dual_feasibility_tolerance", TOLERANCE)
        highs.passModel(lp)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            found = highs.getSolution()
            variables, duals = np.array(found.col_value), -scale * np.array(found.row_dual)
            return LpSolution(float(program.objective @ variables), variables, duals, "highs")
    raise RuntimeError(f"HiGHS stopped with: {highs.modelStatusToString(highs.getModelStatus())}")


def _on_gurobi(program: LinearProgram) -> LpSolution:
    try:
        import gurobipy
    except ImportError:
        raise GurobiUnavailableError("Gurobi is not installed") from None
    rows, columns = program.matrix.shape
    # Given at the start, OutputFlag also silences the licence banner.
    options = {"OutputFlag": 0, "FeasibilityTol": TOLERANCE, "OptimalityTol": TOLERANCE}
    try:
        with gurobipy.Env(params=options) as env, gurobipy.Model(env=env) as model:
            variables = model.addMVar(columns, obj=program.objective)
            senses = np.where(np.arange(rows) < program.equalities, "=", "<")
            matrix = sparse.csr_matrix(program.matrix)
            constraints = model.addMConstr(matrix, variables, senses, program.right)
            model.ModelSense = gurobipy.GRB.MAXIMIZE
            model.optimize()
            if model.Status != gurobipy.GRB.OPTIMAL:
                raise GurobiUnavailableError(f"Gurobi stopped with status {model.Status}")
            solution, duals = np.asarray(variables.X), np.asarray(constraints.Pi)
            return LpSolution(model.ObjVal, solution, duals, "gurobi")
    except gurobipy.GurobiError as error:
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            cause = f"Gurobi's size-limited licence refuses {columns:,} variables"
        else:
            cause = f"Gurobi cannot run ({error})"
        raise GurobiUnavailableError(cause) from None
