// Dune-Fem's Galerkin operator for the general scalar form
//
//     sum_a c_a D_a v    or    sum_ab c_ab D_b u D_a v,      D_0 = 1, D_k = d/dx_k,
//
// whose coefficients and quadrature rule are data. Every block of every Newton step has this form.

#include <dune/fem/schemes/galerkin.hh>

namespace {

// A number for each cell and point.
class Table {
public:
  Table(const Strided& given, const Strided& like)
      : data_(given.data()), down_(given.strides(0) / py::ssize_t(sizeof(double))),
        along_(given.strides(1) / py::ssize_t(sizeof(double))) {
    require(given.shape(0) == like.shape(0) && given.shape(1) == like.shape(1),
            "a coefficient does not fit its rule");
  }
  double operator()(py::ssize_t cell, py::ssize_t point) const {
    return data_[cell * down_ + point * along_];
  }

private:
  const double* data_;
  py::ssize_t down_, along_;
};

struct Coefficient {
  int test, trial;
  Table values;
};

// The terms of component i's equation, or of their derivative by component j.
struct Block {
  int i, j;
  std::vector<Coefficient> coefficients;
};

struct Integrands {
  using GridPartType = View;
  using DomainValueType = std::tuple<Value, Gradient>;
  using RangeValueType = DomainValueType;
  using RRangeType = Value;
  using RJacobianRangeType = Gradient;
  using DirichletComponentType = std::array<int, 1>;

  struct Current {
    const Block* block;
    py::ssize_t cell;
  };
  const Current* current;  // the operator copies its integrands

  bool init(const Cell&) { return true; }
  void unbind() {}

  template <class X>
  RangeValueType interior(const X& x, const DomainValueType&) const {
    std::array<double, dim + 1> sums{};
    for (const auto& c : current->block->coefficients)
      sums[c.test] += c.values(current->cell, x.index());
    RangeValueType result;
    std::get<0>(result)[0] = sums[0];
    std::get<1>(result)[0] = pointAt(&sums[1]);
    return result;
  }

  template <class X>
  auto linearizedInterior(const X& x, const DomainValueType&) const {
    std::array<std::array<double, dim + 1>, dim + 1> table{};
    for (const auto& c : current->block->coefficients)
      table[c.test][c.trial] += c.values(current->cell, x.index());
    return [table](const DomainValueType& u) {
      const auto row = [&](int a) {
        double sum = table[a][0] * std::get<0>(u)[0];
        for (int b = 0; b < dim; ++b) sum += table[a][b + 1] * std::get<1>(u)[0][b];
        return sum;
      };
      RangeValueType result;
      std::get<0>(result)[0] = row(0);
      for (int a = 0; a < dim; ++a) std::get<1>(result)[0][a] = row(a + 1);
      return result;
    };
  }
};

// The state at which the operator is evaluated. The coefficients already hold the real one.
struct Zero {
  using RangeType = Value;
  using JacobianRangeType = Gradient;
  using HessianRangeType = Scalars::HessianRangeType;

  const Cell& cell;
  const Cell& entity() const { return cell; }
  const Geometry& geometry() const { return cell.geometry; }
  int order() const { return 0; }
  void evaluateQuadrature(const GivenRule&, std::vector<Value>&) const {}
  void jacobianQuadrature(const GivenRule&, std::vector<Gradient>&) const {}
};

// For each block, (i, j, terms), where a term is (a, b, its values as cells x points).
using Blocks = std::vector<std::tuple<int, int, std::vector<std::tuple<int, int, Strided>>>>;

std::vector<Block> blocksOf(const Blocks& given, const Strided& weights) {
  std::vector<Block> blocks;
  for (const auto& [i, j, terms] : given) {
    blocks.push_back({i, j, {}});
    for (const auto& [test, trial, values] : terms)
      blocks.back().coefficients.push_back({test, trial, Table(values, weights)});
  }
  return blocks;
}

// Add a batch's integrals to `residual`, nodes x m, and to `entries`, the pattern's x m x m.
// A row of `nodes` has a cell's, and on an interface then those of the components from m on.
// `points` is (1 or cells) x q x dim, and `scale` takes the weights to a cell's size.
void integrate(Basis& basis, const Reals& vertices, const Integers& cells, const Integers& nodes,
               const Reals& points, const Strided& weights, const Reals& scale,
               const Blocks& vectors, const Blocks& matrices, const Pattern* pattern,
               Reals residual, Reals entries) {
  using Operator =
      Dune::Fem::Impl::LocalGalerkinOperator<std::reference_wrapper<Integrands>, GivenRules>;
  Integrands::Current current{};
  Integrands integrands{&current};
  const View view;
  const Operator galerkin(view, std::ref(integrands));
  const auto equations = blocksOf(vectors, weights), tangents = blocksOf(matrices, weights);
  require(pattern || tangents.empty(), "a tangent needs a pattern");
  const Table weight(weights, weights);
  const int m = residual.shape(1), n = basis.size(), width = nodes.shape(1);
  const int count = weights.shape(1);
  double *const toResidual = residual.mutable_data(), *const toEntries = entries.mutable_data();
  const auto simplex = Dune::ReferenceElements<double, dim>::simplex();
  Cell cell{Geometry(), std::vector<Point>(count), std::vector<double>(count)};
  std::vector<std::size_t> places(width * width);
  std::array<double, mostNodes * mostNodes> local;

  for (py::ssize_t c = 0; c < cells.shape(0); current.cell = ++c) {
    std::array<Point, dim + 1> corners;
    for (int k = 0; k <= dim; ++k)
      corners[k] = pointAt(vertices.data() + std::size_t(dim) * cells.data()[c * (dim + 1) + k]);
    cell.geometry = Geometry(simplex, corners);
    if (c < points.shape(0)) {
      for (int q = 0; q < count; ++q)
        cell.points[q] = pointAt(points.data() + (c * count + q) * dim);
      basis.tabulate(cell.points);
    }
    basis.bind(cell.geometry);
    const double factor = scale.data()[c] / cell.geometry.integrationElement(Point(0));
    for (int q = 0; q < count; ++q) cell.weights[q] = factor * weight(c, q);

    const int* own = nodes.data() + c * width;
    for (const Block& block : equations) {
      current.block = &block;
      std::fill_n(local.begin(), n, 0.0);
      LocalVector target{basis, local.data()};
      galerkin.addInteriorIntegral(Zero{cell}, target);
      const int *rows = own + block.i / m * n, i = block.i % m;
      for (int k = 0; k < n; ++k) toResidual[std::size_t(rows[k]) * m + i] += local[k];
    }
    if (tangents.empty()) continue;
    for (int k = 0; k < width; ++k)
      for (int l = 0; l < width; ++l)
        places[k * width + l] = pattern->place(own[k], own[l]) * m * m;
    for (const Block& block : tangents) {
      current.block = &block;
      std::fill_n(local.begin(), n * n, 0.0);
      LocalMatrix target{basis, local.data()};
      galerkin.addLinearizedInteriorIntegral(Zero{cell}, target);
      const std::size_t* from = &places[(block.i / m * width + block.j / m) * n];
      double* to = toEntries + block.i % m * m + block.j % m;
      for (int k = 0; k < n; ++k)
        for (int l = 0; l < n; ++l) to[from[k * width + l]] += local[k * n + l];
    }
  }
}

}  // namespace
