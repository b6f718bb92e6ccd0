// Dune-ISTL's solvers for a matrix that is the sum of the ranks' own. Vectors are whole at shared
// nodes. The preconditioner is additive Schwarz: each rank applies UMFPACK, one AMG cycle or the
// caller's own, and the caller may add a coarse level.

#include <dune/istl/bcrsmatrix.hh>
#include <dune/istl/paamg/amg.hh>
#include <dune/istl/solvers.hh>
#include <dune/istl/umfpack.hh>

namespace {

class Solver {
  using Matrix = Dune::BCRSMatrix<Dune::FieldMatrix<double, 1, 1>>;
  using Vector = Dune::BlockVector<Dune::FieldVector<double, 1>>;
  using Adapter = Dune::MatrixAdapter<Matrix, Vector, Vector>;
  using Smoother = Dune::SeqSSOR<Matrix, Vector, Vector>;
  using Multigrid = Dune::Amg::AMG<Adapter, Vector, Smoother>;
  static constexpr auto kind = Dune::SolverCategory::nonoverlapping;

public:
  using Rows = std::tuple<Reals, Integers, Integers>;  // values, sorted columns, starts

  // `local` is what this rank inverts, and `share` its share of each unknown. Unless they are
  // None, `add` sums a vector over ranks, and `cycle` stands for the inverse.
  Solver(Part& part, const Rows& matrix, const Rows& local, const Reals& share, bool multigrid,
         py::object add, py::object cycle)
      : part_(part), share_(share), add_(add), given_(cycle), matrix_(copy(matrix)),
        local_(cycle.is_none() ? copy(local) : Matrix()), adapter_(local_) {
    if (!cycle.is_none()) return;
    if (multigrid) {
      using Strength = Dune::Amg::SymmetricCriterion<Matrix, Dune::Amg::FirstDiagonal>;
      Dune::Amg::CoarsenCriterion<Strength> criterion(15, 2000);
      criterion.setDefaultValuesIsotropic(dim);
      criterion.setDebugLevel(0);
      criterion.setSkipIsolated(true);
      cycle_ = std::make_unique<Multigrid>(adapter_, criterion);
    } else {
      factors_ = std::make_unique<Dune::UMFPack<Matrix>>(local_, 0);
    }
  }

  // The local factors applied to b: the answer, on one rank.
  Reals direct(const Reals& given) {
    Vector b = vector(given), x(b);
    invert(x, b);
    return Reals(x.size(), &x[0][0]);
  }

  // CG or GMRES. The caller checks the residual.
  Reals iterate(const Reals& given, bool symmetric, double tolerance, int most, py::object coarse) {
    Vector b = vector(given), x(b);
    x = 0;
    Whole whole(*this);
    Schwarz schwarz(*this, coarse);
    Product product(*this);
    Dune::InverseOperatorResult result;
    try {
      if (symmetric)
        Dune::CGSolver<Vector>(whole, product, schwarz, tolerance, most, 0).apply(x, b, result);
      else
        Dune::RestartedGMResSolver<Vector>(whole, product, schwarz, tolerance, 200, most, 0)
            .apply(x, b, result);
    } catch (const Dune::SolverAbort&) {
      // A breakdown shows in the global norms, so every rank gets here.
    }
    return Reals(x.size(), &x[0][0]);
  }

private:
  struct Whole : Dune::LinearOperator<Vector, Vector> {
    Solver& solver;
    explicit Whole(Solver& s) : solver(s) {}
    void apply(const Vector& x, Vector& y) const override {
      solver.matrix_.mv(x, y);
      solver.accumulate(y);
    }
    void applyscaleadd(double factor, const Vector& x, Vector& y) const override {
      Vector image(y);
      apply(x, image);
      y.axpy(factor, image);
    }
    Dune::SolverCategory::Category category() const override { return kind; }
  };

  struct Schwarz : Dune::Preconditioner<Vector, Vector> {
    Solver& solver;
    py::object coarse;
    Schwarz(Solver& s, py::object c) : solver(s), coarse(c) {}
    void pre(Vector& x, Vector& b) override {
      Vector ownX(x), ownB(b);  // the cycle would write its isolated rows into them
      if (solver.cycle_) solver.cycle_->pre(ownX, ownB);
    }
    void apply(Vector& x, const Vector& b) override {
      solver.invert(x, b);
      solver.accumulate(x);
      if (!coarse.is_none()) x += applied(coarse, b);
    }
    void post(Vector& x) override {
      if (solver.cycle_) solver.cycle_->post(x);
    }
    Dune::SolverCategory::Category category() const override { return kind; }
  };

  struct Product : Dune::ScalarProduct<Vector> {
    Solver& solver;
    explicit Product(Solver& s) : solver(s) {}
    double dot(const Vector& x, const Vector& y) const override {
      const double* share = solver.share_.data();
      double sum = 0;
      for (std::size_t k = 0; k < x.size(); ++k) sum += share[k] * x[k][0] * y[k][0];
      return solver.part_.grid().comm().sum(sum);
    }
    double norm(const Vector& x) const override { return std::sqrt(dot(x, x)); }
    Dune::SolverCategory::Category category() const override { return kind; }
  };

  void invert(Vector& x, Vector b) {
    x = 0;
    Dune::InverseOperatorResult result;
    if (!given_.is_none())
      x = applied(given_, b);
    else if (cycle_)
      cycle_->apply(x, b);
    else
      factors_->apply(x, b, result);
  }

  void accumulate(Vector& x) {
    if (!add_.is_none()) x = applied(add_, x);
  }

  static Vector applied(const py::object& function, const Vector& x) {
    return vector(function(Reals(x.size(), &x[0][0])).cast<Reals>());
  }

  static Vector vector(const Reals& given) {
    Vector result(given.size());
    std::copy_n(given.data(), given.size(), &result[0][0]);
    return result;
  }

  static Matrix copy(const Rows& rows) {
    const double* values = std::get<0>(rows).data();
    const int *columns = std::get<1>(rows).data(), *starts = std::get<2>(rows).data();
    const std::size_t size = std::get<2>(rows).size() - 1;
    Matrix matrix(size, size, starts[size], Matrix::random);
    for (std::size_t i = 0; i < size; ++i) matrix.setrowsize(i, starts[i + 1] - starts[i]);
    matrix.endrowsizes();
    for (std::size_t i = 0; i < size; ++i)
      matrix.setIndices(i, columns + starts[i], columns + starts[i + 1]);
    matrix.endindices();
    for (auto& row : matrix)
      for (auto& entry : row) entry = *values++;
    return matrix;
  }

  Part& part_;
  Reals share_;
  py::object add_, given_;
  Matrix matrix_, local_;
  Adapter adapter_;
  std::unique_ptr<Multigrid> cycle_;
  std::unique_ptr<Dune::UMFPack<Matrix>> factors_;
};

}  // namespace
